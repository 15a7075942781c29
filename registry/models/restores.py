"""What a restore from a backup leaves to be settled."""

from django.db import models

from registry.models.clients import Client
from registry.models.fields import UnixTimeField


class Doubt(models.TextChoices):
    """What is not known of a held device. All but the first two keep it out of the release."""

    NONE = "", "Nothing is known against it."
    MAY_HAVE_CYCLED = "may_have_cycled", "If it has a newer key, it catches up once released."
    SUSPENDED = "suspended", "It was suspended after the backup."
    DEREGISTERED = "deregistered", "It was deregistered after the backup. Deregister it again."
    REENROLLED = "reenrolled", "It was re-enrolled after the backup. Resume it if that was meant."
    UNVERIFIED = "unverified", "The replaced database's record of it is damaged or was altered."


class Hold(models.Model):
    """A device that a restore suspended, since the backup cannot say what has become of it."""

    client = models.OneToOneField(Client, models.PROTECT, primary_key=True, related_name="hold")
    restored_at = UnixTimeField()
    doubt = models.CharField(max_length=16, choices=Doubt, blank=True)
    #: `holds.MARK` at the restore. If that has moved, somebody has acted on the device since.
    mark = models.BigIntegerField()

    def __str__(self) -> str:
        return f"hold on {self.client_id}"
