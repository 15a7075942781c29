"""Changes to people take turns, so that a rule about all of them can be checked and then kept."""

from collections.abc import Iterator
from contextlib import contextmanager

from django.db import transaction
from django.db.models import F

from registry.models.accounts import PeopleLock


@contextmanager
def changing_people() -> Iterator[None]:
    """A transaction. Read whatever a rule depends on inside it."""
    with transaction.atomic():
        PeopleLock.objects.bulk_create([PeopleLock(pk=1)], ignore_conflicts=True)
        PeopleLock.objects.filter(pk=1).update(changes=F("changes") + 1)
        yield
