"""Devices, which the protocol calls clients, and what is kept of their tokens."""

import json

from django.db import models
from django.utils import timezone

from protocol.refusals import Reason
from protocol.server.records import State
from registry.models.administrators import Administrator
from registry.models.fields import SUITE_CHOICES, UnixTimeField
from registry.models.keys import Key
from registry.models.policy import Group
from registry.text import MAX_NAME


class KeyPhase(models.TextChoices):
    FRESH = "fresh"
    DUE = "due"
    EXPIRED = "expired"
    LAPSED = "lapsed"


class Client(models.Model):
    """`ClientRecord` explains the protocol's columns. Whoever changes one must raise `version`.

    No column that a stamp writes has an index, so that PostgreSQL updates the row in place.
    None has a CHECK either, which PostgreSQL would compile again for each stamp.
    """

    id = models.UUIDField(primary_key=True, editable=False)
    name = models.CharField(max_length=MAX_NAME)
    serial = models.CharField(max_length=MAX_NAME, blank=True)
    model = models.CharField(max_length=MAX_NAME, blank=True)
    location = models.CharField(max_length=MAX_NAME, blank=True)
    asset_tag = models.CharField(max_length=MAX_NAME, blank=True, default="", db_default="")
    manufacturer = models.CharField(max_length=MAX_NAME, blank=True, default="", db_default="")
    group = models.ForeignKey(Group, models.PROTECT, related_name="clients")
    registered_by = models.ForeignKey(Administrator, models.PROTECT, related_name="clients")
    registered_at = models.DateTimeField(default=timezone.now)

    state = models.CharField(
        max_length=12,
        choices=[(state.value, state.title()) for state in State],
        default=State.ACTIVE.value,
    )
    key = models.OneToOneField(Key, models.PROTECT, related_name="+")
    previous_key = models.ForeignKey(
        Key, models.PROTECT, null=True, related_name="+", db_index=False
    )
    suite = models.SmallIntegerField(choices=SUITE_CHOICES)
    key_origin = models.CharField(max_length=8)
    key_installed_at = UnixTimeField()
    key_share = models.FloatField()
    claimed = models.BooleanField(default=False)
    protocol_time = models.BigIntegerField(default=0)
    reenrolments = models.BigIntegerField(default=0)
    cycle_ordered = models.BooleanField(default=False)
    wanted_suite = models.SmallIntegerField(choices=SUITE_CHOICES, null=True)
    reprieved_until = UnixTimeField(null=True)
    token_epoch = models.BigIntegerField(default=0)
    stamp_minute = models.BigIntegerField(default=0)
    stamps_in_minute = models.IntegerField(default=0)
    cycle_day = models.IntegerField(null=True)
    cycles_in_day = models.IntegerField(null=True)
    version = models.BigIntegerField(default=0)

    #: The last phase that a sweep announced. Nothing is granted on the strength of it.
    key_phase = models.CharField(max_length=8, choices=KeyPhase, default=KeyPhase.FRESH)
    last_contact_at = UnixTimeField(null=True)
    last_refusal = models.SmallIntegerField(
        choices=[(reason.value, reason.name) for reason in Reason], null=True
    )
    last_refusal_at = UnixTimeField(null=True)
    #: The start of the last hour in which a service saw a live token of it, in each form.
    last_bearer_at = UnixTimeField(null=True)
    last_signed_at = UnixTimeField(null=True)
    clone_suspected_at = UnixTimeField(null=True)
    #: When it was last refused as only a device in a loop is.
    looping_at = UnixTimeField(null=True)
    #: When a request came that `previous_key` had signed. It got 401, and may have been a replay.
    previous_key_used_at = UnixTimeField(null=True)

    class Meta:
        verbose_name = "device"
        indexes = [models.Index(fields=["name", "id"], name="device_by_name")]
        # `registry.store.identity` has the whole rule.
        constraints = [
            models.UniqueConstraint(
                fields=["serial", "manufacturer"],
                condition=~models.Q(serial="") & ~models.Q(state=State.DEREGISTERED.value),
                name="one_device_a_makers_serial",
            ),
            models.UniqueConstraint(
                fields=["asset_tag"],
                condition=~models.Q(asset_tag="") & ~models.Q(state=State.DEREGISTERED.value),
                name="one_device_an_asset_tag",
            ),
        ]

    def __str__(self) -> str:
        return self.name

    @property
    def attributes(self) -> dict[str, str]:
        """For many devices, select the related `extra` first."""
        return json.loads(self.extra.content) if hasattr(self, "extra") else {}


class Attributes(models.Model):
    """A device's other columns, apart from the row that every stamp and check reads.

    Every device has one, and any change to its description must write it again.
    """

    client = models.OneToOneField(Client, models.PROTECT, primary_key=True, related_name="extra")
    #: The device's own, so that a search is sorted without a join.
    name = models.CharField(max_length=MAX_NAME)
    #: What a search reads: the device's own texts and these values, in lower case.
    words = models.TextField()
    #: A JSON object, kept as text so that no database reorders it.
    content = models.TextField()

    def __str__(self) -> str:
        return f"attributes of {self.client_id}"


class Token(models.Model):
    """Nothing here gives the token back. `phases.live_tokens` selects those that are good."""

    token_hash = models.BinaryField(unique=True)
    preview_hash = models.BinaryField()
    # Devices and keys are never deleted, so a stamp need not pay for these constraints.
    client = models.ForeignKey(
        Client, models.DO_NOTHING, related_name="tokens", db_index=False, db_constraint=False
    )
    key = models.ForeignKey(
        Key, models.DO_NOTHING, related_name="+", db_index=False, db_constraint=False
    )
    protocol_time = models.BigIntegerField()
    permissions = models.BinaryField()
    epoch = models.BigIntegerField()
    issued_at = UnixTimeField()
    expires_at = UnixTimeField(db_index=True)
    revoked = models.BooleanField(default=False)
    # For signed requests. A token that 1.0.0 stamped has none of these.
    request_key_id = models.BinaryField(null=True)
    #: Sealed by `registry.keys.request_keys`.
    request_key = models.BinaryField(null=True)
    #: The code in `permissions`, where SQL can read it.
    code = models.TextField(null=True)  # noqa: DJ001
    #: The greatest age among its nonces that the purge has deleted.
    forgotten_age = models.BigIntegerField(null=True)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["client", "protocol_time", "key"], name="one_token_a_key_and_time"
            ),
            models.UniqueConstraint(
                fields=["request_key_id"],
                condition=models.Q(request_key_id__isnull=False),
                name="one_token_a_request_key",
            ),
        ]

    def __str__(self) -> str:
        return f"token {self.pk}"


class SpentNonce(models.Model):
    """A signed request that has been accepted, and so never is again."""

    pk = models.CompositePrimaryKey("token_id", "age", "digest")
    #: No foreign key, since each is purged in its own time.
    token_id = models.BigIntegerField()
    age = models.BigIntegerField()
    digest = models.BinaryField()
    #: Unix seconds.
    fresh_until = models.FloatField(db_index=True)

    def __str__(self) -> str:
        return f"a nonce of token {self.token_id}"


class SeenRefusal(models.Model):
    """A refusal that has its audit event, so that replays of its request are only counted."""

    digest = models.BinaryField(unique=True)
    #: The device key that signed the request, if one did. Once it is retired, the row can go.
    key = models.ForeignKey(Key, models.DO_NOTHING, null=True, related_name="+")

    def __str__(self) -> str:
        return bytes(self.digest).hex()
