"""Device groups with their policy, and permission codes."""

from django.db import models

from protocol.server.records import DAY, Policy
from registry.text import MAX_NAME

DEFAULT_GROUP = "default"
_DEFAULTS = Policy()


class Group(models.Model):
    """Durations are seconds, and null means never."""

    name = models.CharField(max_length=MAX_NAME, unique=True)
    token_lifetime = models.PositiveBigIntegerField(default=_DEFAULTS.token_lifetime)
    key_lifetime = models.PositiveBigIntegerField(default=_DEFAULTS.key_lifetime)
    first_cycle = models.BooleanField(default=_DEFAULTS.first_cycle)
    cycle_grace = models.PositiveBigIntegerField(null=True, default=_DEFAULTS.cycle_grace)
    claim_window = models.PositiveBigIntegerField(null=True, default=_DEFAULTS.claim_window)
    stamps_per_minute = models.PositiveIntegerField(default=_DEFAULTS.stamps_per_minute)
    cycles_per_day = models.PositiveIntegerField(
        default=_DEFAULTS.cycles_per_day, db_default=_DEFAULTS.cycles_per_day
    )
    warning_period = models.PositiveBigIntegerField(default=14 * DAY)
    silent_after = models.PositiveBigIntegerField(null=True, default=7 * DAY)
    audit_every_use = models.BooleanField(default=False)
    require_signed = models.BooleanField(default=False, db_default=False)

    def __str__(self) -> str:
        return self.name


class Permission(models.Model):
    """A mode 1 code. A device may ask for it if it, or its group, is listed here."""

    code = models.CharField(max_length=15, unique=True)
    #: Separated by spaces.
    scopes = models.TextField()
    groups = models.ManyToManyField(Group, related_name="permissions")
    clients = models.ManyToManyField("registry.Client", related_name="permissions")

    class Meta:
        verbose_name = "permission code"

    def __str__(self) -> str:
        return self.code
