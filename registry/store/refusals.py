"""Recording refusals, in a space that no device can make grow.

The first few of each reason, for a device and hour, are events. The rest are counted, in the same
row that says how many there have been, so every process agrees. A replay is neither.
"""

import hashlib
from contextlib import nullcontext, suppress
from datetime import UTC, datetime
from typing import Any, cast

from django.db import transaction
from django.db.models import Q

from protocol.keys import PublicKey
from protocol.messages import Cycle, Request, Stamp
from protocol.refusals import Reason
from protocol.server.records import ClientRecord
from protocol.server.store import Commit, NoteRefusal
from registry.events.actors import Kind
from registry.events.writing import Entry
from registry.models import Client, SeenRefusal, Tally, phases
from registry.store import clones
from registry.store.locks import DeviceLocked, without_waiting

EVENTS_AN_HOUR = 5
#: More refusals than this for one reason in an hour are no patient retries.
LOOP_AN_HOUR = 60
_REMEMBERED = 20_000

# Refusals that were only counted have no `SeenRefusal`. This spares their replays a write each.
_counted: set[bytes] = set()


def commit_refused_stamp(work: Commit, event: Entry, now: float) -> bool:
    """Use up the STAMP's protocol time. False if it lost a race."""
    after, reason = work.after, cast(Reason, work.refusal)
    device = Client.objects.filter(id=after.id)
    with without_waiting(after.id), transaction.atomic():
        if not device.filter(version=after.version - 1).update(
            version=after.version, protocol_time=after.protocol_time, last_contact_at=now
        ):
            return False
        tally = _held_tally(event, now)
        _count(tally, event)
        device.update(**_signs(work.request, reason, tally.count, now))
    return True


def note_refusal(work: NoteRefusal, key_id: int | None, event: Entry, now: float) -> bool:
    """For one that changed nothing: whether it was new. `key_id` is the device's current key."""
    request = work.request
    digest = hashlib.sha3_256(bytes([work.reason]) + bytes(request)).digest()
    seen = SeenRefusal.objects.filter(digest=digest)
    if work.replayed or digest in _counted or seen.exists():
        return False
    by_device = event.actor_kind == Kind.CLIENT
    with without_waiting(request.client_id) if by_device else nullcontext(), transaction.atomic():
        tally = _held_tally(event, now)
        if seen.exists():
            return False
        _count(tally, event)
        if by_device and (signs := _signs(request, work.reason, tally.count, now)):
            Client.objects.filter(id=request.client_id).update(**signs)
        if isinstance(request, Stamp) and work.client and key_id is not None:
            clones.note_wrong_time(request, key_id, work.client.protocol_time, now)
        if tally.count <= EVENTS_AN_HOUR:
            signer = {"key_id": key_id if by_device else None}
            SeenRefusal.objects.get_or_create(signer, digest=digest)
    if tally.count > EVENTS_AN_HOUR:
        _remember(digest)
    return True


def note_previous_key(client: ClientRecord, now: float, rival: PublicKey | None = None) -> None:
    """One write is enough until the present key is heard again. Anyone can replay the request."""
    unchanged = Client.objects.filter(id=client.id, version=client.version)
    unnoted = unchanged.filter(Q(previous_key_used_at=None) | ~phases.rolled_back())
    if unnoted.exists():
        with suppress(DeviceLocked), without_waiting(client.id):
            unnoted.update(previous_key_used_at=now)
    if rival:
        with suppress(DeviceLocked):
            clones.note_rival(client, rival, now)


def _held_tally(event: Entry, now: float) -> Tally:
    """An administrator's refusals have their own row, so that a device cannot crowd them out."""
    tally, _ = Tally.objects.select_for_update().get_or_create(
        {"count": 0, "recorded": 0},
        kind=Tally.Kind.REFUSAL,
        start=datetime.fromtimestamp(now // 3600 * 3600, UTC),
        subject=event.subject_id,
        detail=event.actor_kind,
        outcome=event.outcome,
    )
    return tally


def _count(tally: Tally, event: Entry) -> None:
    tally.count += 1
    if tally.count <= EVENTS_AN_HOUR:
        event.event().save(force_insert=True)
        tally.recorded += 1
    tally.save(update_fields=["count", "recorded"])


def _signs(request: Request, reason: Reason, count: int, now: float) -> dict[str, Any]:
    """The columns that show people a device's trouble."""
    signs: dict[str, Any] = {}
    # A device mends a wrong time by itself, so that never explains why it cannot connect.
    if reason is not Reason.WRONG_TIME:
        signs |= {"last_refusal": reason, "last_refusal_at": now}
    if reason is Reason.TOO_FAST:
        # Its CYCLE comes again as the same bytes, which count only once.
        looping = isinstance(request, Cycle) or count > EVENTS_AN_HOUR
    else:
        probing = reason is Reason.WRONG_TIME and clones.is_probe(request)
        looping = count > LOOP_AN_HOUR and not probing
    return signs | {"looping_at": now} if looping else signs


def _remember(digest: bytes) -> None:
    if len(_counted) >= _REMEMBERED:
        _counted.clear()
    _counted.add(digest)
