"""The seal's state, for the console and for monitoring."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from django.conf import settings
from django.db.models import QuerySet
from django.utils import timezone

from registry.audit import privileges, unsealed
from registry.audit.cursor import Cursor, load
from registry.audit.head import read_head
from registry.audit.packing.packer import RUN_SIZE
from registry.audit.runs.stored import packed_count
from registry.audit.tree import Tampered
from registry.models import Event
from registry.models.seal import Job, Leaf

#: Sealing is due within 10 seconds. Longer than this, and the background work has stopped.
LATE = timedelta(seconds=30)


class SealStatus(NamedTuple):
    size: int = 0
    signed_at: datetime | None = None
    checked_at: datetime | None = None
    oldest_waiting: datetime | None = None
    alarm: str = ""
    alarm_event_id: int | None = None
    log: str = ""
    unsealed: Sequence[QuerySet[Event]] = ()
    most_counted: int = 10_000

    # Each of these three is read afresh, since few callers need it.

    @property
    def cursor(self) -> Cursor:
        """The hourly check's."""
        return load(self.log)

    @property
    def waiting(self) -> int:
        """Events that await the seal, up to `most_counted`."""
        most = self.most_counted
        return min(sum(events[:most].count() for events in self.unsealed), most)

    @property
    def forwarding_errors(self) -> tuple[str, ...]:
        return tuple(Job.objects.exclude(error="").values_list("error", flat=True))

    @property
    def late(self) -> bool:
        return self.oldest_waiting is not None and timezone.now() - self.oldest_waiting > LATE


def seal_status() -> SealStatus:
    try:
        head = read_head()
    except Tampered as fault:
        return SealStatus(alarm=str(fault))
    spans = [unsealed.events_in(span) for span in unsealed.occupied()[:20]]
    firsts = [events.values_list("time", flat=True).first() for events in spans]
    return SealStatus(
        head.checkpoint.size,
        datetime.fromtimestamp(head.checkpoint.signed_at, timezone.get_current_timezone()),
        head.seal.checked_at,
        min(filter(None, firsts), default=None),
        head.seal.alarm,
        head.seal.alarm_event_id,
        head.checkpoint.origin,
        spans,
    )


def nobody_packs() -> bool:
    """This role may not, and a whole run has been due for a day."""
    if settings.QUATH_AUDIT_PACK_AFTER is None or privileges.may_remove():
        return False
    before = timezone.now() - timedelta(days=1, seconds=settings.QUATH_AUDIT_PACK_AFTER)
    return Leaf.objects.filter(position=packed_count() + RUN_SIZE, event__time__lt=before).exists()
