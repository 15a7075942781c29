"""How much of the log has been moved to archives."""

import json

from registry.audit.filters import with_action
from registry.audit.tree import COLUMNS, as_bytes, content_of_row
from registry.events.actions import Action
from registry.keys import log_keys
from registry.models import Event


def last_archive() -> Event | None:
    """The event that says so. A plain column could be raised to excuse a deletion."""
    genuine = [
        event
        for event in with_action(Action.AUDIT_ARCHIVE)
        if log_keys.is_event_tag(
            as_bytes(event.tag), content_of_row([getattr(event, name) for name in COLUMNS])
        )
    ]
    return max(genuine, key=end_of, default=None)


def end_of(archive: Event | None) -> int:
    return int(json.loads(archive.details)["end"]) if archive else 0


def archived_count() -> int:
    return end_of(last_archive())
