"""One-time links, recovery codes, and what the lock-out counts."""

from django.db import models
from django.utils import timezone

from registry.models.administrators import Administrator
from registry.roles import Role
from registry.text import MAX_NAME


class Invitation(models.Model):
    """A one-time link to choose a password. Using it deletes it."""

    class Purpose(models.TextChoices):
        FIRST_OWNER = "first_owner"
        JOIN = "join"
        RESET = "reset"

    digest = models.BinaryField(unique=True)
    purpose = models.CharField(max_length=16, choices=Purpose)
    #: Empty for the first Owner, who chooses their own.
    name = models.CharField(max_length=MAX_NAME, blank=True)
    role = models.CharField(max_length=16, choices=Role)
    #: Whose password a reset replaces.
    administrator = models.OneToOneField(Administrator, models.CASCADE, null=True, related_name="+")
    #: None for a link that a command made.
    invited_by = models.ForeignKey(Administrator, models.CASCADE, null=True, related_name="+")
    created_at = models.DateTimeField(default=timezone.now)
    expires_at = models.DateTimeField()

    def __str__(self) -> str:
        return f"{self.purpose} link for {self.name or 'anyone'}"


class RecoveryCode(models.Model):
    administrator = models.ForeignKey(Administrator, models.CASCADE, related_name="recovery_codes")
    digest = models.BinaryField(unique=True)

    def __str__(self) -> str:
        return f"recovery code {self.pk}"


class AttemptCount(models.Model):
    """`key` is made of IDs and addresses, and never of anything that was typed."""

    key = models.CharField(max_length=128, primary_key=True)
    count = models.PositiveIntegerField(default=0)
    until = models.DateTimeField(db_index=True)

    def __str__(self) -> str:
        return f"{self.count} of {self.key}"


class PeopleLock(models.Model):
    """One row. Each change to people writes it first, so that such changes take turns."""

    changes = models.PositiveBigIntegerField(default=0)

    def __str__(self) -> str:
        return f"{self.changes} changes to people"
