"""Notices, where they are sent, and what is remembered in order to raise them."""

from uuid import uuid4

from django.db import models
from django.utils import timezone

from registry.models.clients import Client
from registry.models.keys import Key
from registry.text import MAX_NAME


class NoticeKind(models.TextChoices):
    """The values are a webhook's `type`."""

    KEY_EXPIRED = "key.expired", "Keys that have expired"
    KEY_LAPSING = "key.lapsing", "Keys that are about to lapse"
    KEY_LAPSED = "key.lapsed", "Keys that have lapsed"
    UNCLAIMED = "device.unclaimed", "Credentials that were never claimed"
    SILENT = "device.silent", "Devices that have gone silent"
    CLONE = "device.clone_suspected", "Suspected clones"
    AUDIT_ALARM = "audit.alarm", "Audit trail alarms"
    AUDIT_CHECKPOINT = "audit.checkpoint", "Audit trail checkpoints"
    TEST = "channel.test", "Test notices"


class Channel(models.Model):
    class Medium(models.TextChoices):
        EMAIL = "email", "E-mail"
        WEBHOOK = "webhook", "Webhook"

    id = models.UUIDField(primary_key=True, default=uuid4, editable=False)
    name = models.CharField(max_length=MAX_NAME, unique=True)
    medium = models.CharField(max_length=8, choices=Medium)
    #: E-mail addresses with spaces between, or a webhook's host. Its whole URL is in the vault.
    address = models.TextField()
    #: Values of `NoticeKind`, with spaces between.
    kinds = models.TextField()
    #: The least number of seconds between two digests.
    digest_every = models.PositiveBigIntegerField(default=0)
    last_digest_at = models.DateTimeField(null=True)
    last_sent_at = models.DateTimeField(null=True)
    #: Nothing is sent before then. It is both a sender's claim and the wait after a failure.
    next_try_at = models.DateTimeField(default=timezone.now)
    failures = models.PositiveIntegerField(default=0)
    error = models.TextField(blank=True)

    def __str__(self) -> str:
        return self.name


class Notice(models.Model):
    """Waits for one channel, and is deleted once that has taken it."""

    # With no constraint, removing a channel cannot fail a transaction that is posting to it.
    channel = models.ForeignKey(
        Channel, models.DO_NOTHING, related_name="notices", db_constraint=False
    )
    message_id = models.UUIDField(default=uuid4)
    kind = models.CharField(max_length=32, choices=NoticeKind)
    created_at = models.DateTimeField(default=timezone.now)
    #: The webhook's JSON, which carries its version.
    body = models.TextField()
    attempts = models.PositiveIntegerField(default=0)
    #: Once some addresses have had it: those that have not, with spaces between.
    owed_to = models.TextField(blank=True, default="", db_default="")
    #: When to try those again.
    retry_at = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return f"{self.kind} notice {self.pk}"


class Noticed(models.Model):
    """A device's trouble that has had its notice."""

    client = models.ForeignKey(Client, models.CASCADE, related_name="+", db_index=False)
    kind = models.CharField(max_length=32, choices=NoticeKind)
    #: Unix seconds of the key or the contact that it was about. A later one is new trouble.
    since = models.FloatField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["client", "kind"], name="one_noticed_a_kind")
        ]

    def __str__(self) -> str:
        return f"{self.kind} of {self.client_id}"


class CloneWatch(models.Model):
    """The last time that a key's holder was corrected. `registry.store.clones` explains."""

    key = models.OneToOneField(Key, models.CASCADE, primary_key=True, related_name="+")
    told_time = models.BigIntegerField()
    #: Unix seconds.
    told_at = models.FloatField()
    score = models.PositiveIntegerField(default=0)
    #: The time was told to a machine that asked for it.
    probed = models.BooleanField(default=False, db_default=False)
    #: The marks of the machines that were last corrected, oldest first.
    sightings = models.JSONField(null=True)
    #: The token that would confirm the last sighting.
    awaited_time = models.BigIntegerField(null=True)
    awaited_preview = models.BinaryField(null=True)

    def __str__(self) -> str:
        return f"watch on key {self.key_id}"
