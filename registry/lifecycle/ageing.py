"""Announcing each step of a key through due, expired and lapsed, with one audit event a step."""

import time
from collections import Counter, defaultdict
from datetime import UTC, datetime
from typing import Any

from django.db.models import F, Q, QuerySet

from registry.events.actions import Action
from registry.events.actors import Actor, Kind
from registry.events.writing import Entry, Subject, entry
from registry.lifecycle.batches import batches_of, holding
from registry.models import Client, KeyPhase, phases
from registry.notices import outbox
from registry.notices.outbox import NoticeKind
from registry.store import writes

#: Seconds by which nodes' clocks may differ without one taking back a step that another made.
CLOCK_SKEW = 5
_ORDER: list[str] = KeyPhase.values
_FORWARD: dict[str, Action] = {
    KeyPhase.DUE: Action.KEY_DUE,
    KeyPhase.EXPIRED: Action.KEY_EXPIRE,
    KeyPhase.LAPSED: Action.KEY_LAPSE,
}
_NOTICES = {Action.KEY_EXPIRE: NoticeKind.KEY_EXPIRED, Action.KEY_LAPSE: NoticeKind.KEY_LAPSED}

Row = dict[str, Any]


def announce(actor: Actor, among: Q) -> Counter[str]:
    """How many events of each action it recorded."""
    behind = Client.objects.filter(among, phases.IN_SERVICE).exclude(
        key_phase=phases.phase(time.time())
    )
    counts: Counter[str] = Counter()
    for ids in batches_of(behind):
        with holding(ids) as devices:
            counts.update(_announce_batch(actor, devices))
    return counts


def _announce_batch(actor: Actor, devices: QuerySet[Client]) -> list[str]:
    # Read while the rows are held, or a slow sweep could undo what a later one has done.
    now = time.time()
    rows = devices.filter(phases.IN_SERVICE).values(
        *outbox.DEVICE_FIELDS,
        "state",
        "key_phase",
        fingerprint=F("key__fingerprint"),
        is_due=phases.due(now),
        is_outlived=phases.outlived(now),
        expiry=phases.expiry(),
        phase=phases.phase(now),
        phase_soon=phases.phase(now + CLOCK_SKEW),
    )
    events: list[Entry] = []
    moved, noticed = defaultdict(list), defaultdict(list)
    for row in rows:
        if not (steps := _steps(row)):
            continue
        before = row["key_phase"]
        for action, after in steps:
            events.append(_event(actor, action, row, before, after))
            before = after
        moved[row["phase"]].append(row["id"])
        if row["state"] == "active" and (kind := _NOTICES.get(steps[-1][0])):
            noticed[kind].append(row)
    for phase, ids in moved.items():
        Client.objects.filter(id__in=ids).update(key_phase=phase)
    writes.execute([writes.events(events, datetime.fromtimestamp(now, UTC))])
    for kind, listed in noticed.items():
        outbox.post_about(kind, listed)
    return [event.action for event in events]


def _steps(row: Row) -> list[tuple[Action, str]]:
    was, is_now = _ORDER.index(row["key_phase"]), _ORDER.index(row["phase"])
    if is_now < was:
        # A longer lifetime, another group, or a reprieve.
        settled = _ORDER.index(row["phase_soon"]) < was
        return [(Action.KEY_REFRESH, row["phase"])] if settled else []
    # A credential that nobody claims lapses without ever being due.
    passed = {
        KeyPhase.DUE.value: row["is_due"],
        KeyPhase.EXPIRED.value: row["is_outlived"],
        row["phase"]: True,
    }
    return [(_FORWARD[phase], phase) for phase in _ORDER[was + 1 : is_now + 1] if passed[phase]]


def _event(actor: Actor, action: Action, row: Row, before: str, after: str) -> Entry:
    details = {
        "before": {"key_phase": before},
        "after": {"key_phase": after},
        "fingerprint": row["fingerprint"],
        "key_expires_at": datetime.fromtimestamp(int(row["expiry"]), UTC).isoformat(),
    }
    return entry(action, actor, Subject(Kind.CLIENT, str(row["id"]), row["name"]), details)
