"""A device's request never waits for its row on a thread, which other devices' requests need."""

from collections.abc import Iterator
from contextlib import contextmanager
from uuid import UUID

from django.db import connection, transaction

from protocol.errors import Contended
from registry.models import Client

#: How long a message may wait for the database.
MESSAGE_SECONDS = 40


class DeviceLocked(Contended):
    """Someone else is changing the device. Nothing was written, so try the request again."""


@contextmanager
def without_waiting(client_id: UUID) -> Iterator[None]:
    """Holds the device's row. SQLite has no such locks: there all writers wait alike."""
    if connection.vendor != "postgresql":
        yield
        return
    with transaction.atomic():
        row = Client.objects.filter(id=client_id)
        if not row.select_for_update(skip_locked=True, no_key=True).values("id"):
            raise DeviceLocked("the device is locked")
        yield
