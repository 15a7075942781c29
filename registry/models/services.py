"""The services that may introspect tokens."""

from uuid import uuid4

from django.db import models
from django.utils import timezone

from registry.models.fields import UnixTimeField
from registry.text import MAX_NAME


class Service(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid4, editable=False)
    name = models.CharField(max_length=MAX_NAME, unique=True)
    is_active = models.BooleanField(default=True)
    #: The authorities for which it may call `verify`, with spaces between.
    hosts = models.TextField(blank=True, default="", db_default="")
    secret_hash = models.BinaryField()
    #: After a rotation the old secret works for a while, so that a service can be redeployed.
    old_secret_hash = models.BinaryField(null=True)
    old_secret_expires_at = UnixTimeField(null=True)
    created_at = models.DateTimeField(default=timezone.now)

    def __str__(self) -> str:
        return self.name
