"""Every ID and public key that was ever installed, and the server's own keys."""

import hashlib
from typing import Self

from django.db import models
from django.utils import timezone

from protocol.keys import PublicKey
from protocol.suites import SUITES_BY_ID
from registry.models.fields import SUITE_CHOICES


class Identity(models.Model):
    """Devices and administrators share one space of IDs, and none is used twice."""

    id = models.UUIDField(primary_key=True)

    def __str__(self) -> str:
        return str(self.id)


class Key(models.Model):
    """A public key, kept for ever so that nobody installs it again."""

    #: Of the key's bytes alone: two suites can read the same bytes as a key.
    digest = models.BinaryField(unique=True)
    fingerprint = models.CharField(max_length=64, db_index=True)
    suite = models.PositiveSmallIntegerField(choices=SUITE_CHOICES)
    raw = models.BinaryField()
    #: None for the server's keys.
    owner = models.ForeignKey(Identity, models.PROTECT, null=True, related_name="keys")
    #: The request that installed a device's key.
    origin = models.CharField(max_length=8, blank=True)
    installed_at = models.DateTimeField(default=timezone.now)
    retired_at = models.DateTimeField(null=True)

    def __str__(self) -> str:
        return self.fingerprint

    @staticmethod
    def digest_of(key: PublicKey) -> bytes:
        return hashlib.sha3_256(key.raw).digest()

    @classmethod
    def of(cls, key: PublicKey, **fields: object) -> Self:
        """An unsaved row."""
        return cls(
            digest=cls.digest_of(key),
            fingerprint=key.fingerprint.hex(),
            suite=key.suite.id,
            raw=key.raw,
            **fields,
        )

    @property
    def public_key(self) -> PublicKey:
        return PublicKey(SUITES_BY_ID[self.suite], bytes(self.raw))


class Secret(models.Model):
    """A value sealed under the master key. All are here, so that one rotation finds them all."""

    name = models.CharField(max_length=200, primary_key=True)
    sealed = models.BinaryField()

    def __str__(self) -> str:
        return self.name


class ServerKey(models.Model):
    key = models.OneToOneField(Key, models.PROTECT, related_name="+")
    suite = models.PositiveSmallIntegerField(choices=SUITE_CHOICES)
    current = models.BooleanField(default=True)
    #: By the suite's previous key. There is none if that key was lost.
    endorsement = models.BinaryField(null=True)
    #: It was made to be anchored. No other key ever is.
    for_anchor = models.BooleanField(default=False, db_default=False)

    class Meta:
        constraints = [
            models.UniqueConstraint(
                fields=["suite"], condition=models.Q(current=True), name="one_server_key_a_suite"
            )
        ]

    def __str__(self) -> str:
        return f"{self.get_suite_display()} server key {self.pk}"


class Crossing(models.Model):
    """A chain's last link, into another suite. Kept so that strangers cannot order signatures."""

    endorser = models.ForeignKey(ServerKey, models.PROTECT, related_name="+")
    endorsed = models.ForeignKey(ServerKey, models.PROTECT, related_name="+")
    endorsement = models.BinaryField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["endorser", "endorsed"], name="one_crossing_a_pair")
        ]

    def __str__(self) -> str:
        return f"from server key {self.endorser_id} to {self.endorsed_id}"


class Anchor(models.Model):
    """The recovery key's signature over a server key. Those with the last row's epoch count."""

    key = models.OneToOneField(ServerKey, models.PROTECT, related_name="+")
    recovery_key = models.BinaryField()
    epoch = models.BigIntegerField()
    signature = models.BinaryField()
    installed_at = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return f"anchor of server key {self.key_id}"


class Announcement(models.Model):
    """A server key's signature over an anchor's recovery key. Kept as a `Crossing` is."""

    key = models.ForeignKey(ServerKey, models.PROTECT, related_name="+")
    anchor = models.ForeignKey(Anchor, models.CASCADE, related_name="+")
    signature = models.BinaryField()

    class Meta:
        constraints = [
            models.UniqueConstraint(fields=["key", "anchor"], name="one_announcement_a_pair")
        ]

    def __str__(self) -> str:
        return f"announcement by server key {self.key_id}"
