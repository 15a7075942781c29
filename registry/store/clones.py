"""Telling two machines with one key from one machine on a bad or hostile network.

Two machines take turns at being corrected. One is told the time T, and at once gets its token with
it. The other last stamped at T - 1, so its next STAMP is a new preview at exactly T. It is then
corrected in its turn, and so on. Only an unbroken run of such collisions counts:

- A replay either has its token on record or has none, and a collision needs another preview's.
- STAMPs that were held back lie before the time last told, which each one moves on.
- A restored key file is corrected once, and keeps step afterwards.
- A lost answer makes a careless client collide, but its next answer breaks the run.

A machine that cannot write its key file keeps no time. It probes before each STAMP, and so never
collides. Our client therefore marks each preview with its machine, and the mark changes at every
start. One machine never goes back to an earlier mark, but two that take turns do. A sighting of
a mark counts only once the STAMP that follows from it has had its token, which no replay causes.

A key that approves two successors of one suite has two holders, and that alone is enough.
"""

import hashlib
from dataclasses import replace
from uuid import UUID

from django.db import transaction
from django.db.models import QuerySet

from protocol.client import MARK_SIZE, PROBE_TIME, payload_after
from protocol.keys import PublicKey
from protocol.messages import Request, Stamp
from protocol.server.records import ClientRecord
from registry.events.actions import Action
from registry.events.actors import system_actor
from registry.events.writing import record, subject_of
from registry.models import Client, SeenRefusal, Token, phases
from registry.models.notices import CloneWatch
from registry.notices import outbox
from registry.store.locks import without_waiting

SUSPICIOUS_SCORE = 6
SUSPICIOUS_RETURNS = 4
MAX_SIGHTINGS = 64
#: With so many rows for its key, a flagged device records no more rivals.
MAX_SEEN = 64
#: Seconds within which a machine that is corrected stamps again.
PROMPTLY = 120
#: For so long a run waits for its next collision, and the purge keeps the tokens that it needs.
WATCH_SECONDS = 30 * 86_400

#: A machine's mark, and whether it came in a probe.
Sighting = tuple[str, bool]


def is_probe(request: Request) -> bool:
    return isinstance(request, Stamp) and request.preview.protocol_time >= PROBE_TIME


def note_wrong_time(request: Stamp, key_id: int, current: int, now: float) -> None:
    """For an authentic STAMP that is no known replay, while its device's row is held."""
    if request.preview.protocol_time > current and not is_probe(request):
        # A client that runs ahead has had a STAMP go missing, which may turn up later.
        CloneWatch.objects.filter(key=key_id).delete()
        return
    told = {"told_time": current, "told_at": now, "probed": is_probe(request)}
    watch, created = CloneWatch.objects.get_or_create(told, key_id=key_id)
    tokens = Token.objects.filter(client=request.client_id, key=key_id)
    if not created and request.preview.protocol_time >= watch.told_time:
        watch.score = _score(watch, request, current, tokens)
        watch.told_time, watch.told_at, watch.probed = current, now, is_probe(request)
    sightings = _confirmed_sightings(watch, tokens)
    if watch.score >= SUSPICIOUS_SCORE or _returns(sightings) >= SUSPICIOUS_RETURNS:
        watch.score, sightings = 0, []
        _flag(request.client_id, key_id, now)

    preview = request.preview
    watch.sightings = [*sightings, (preview.payload[:MARK_SIZE].hex(), is_probe(request))]
    following = replace(preview, protocol_time=current, payload=payload_after(preview))
    watch.awaited_time, watch.awaited_preview = current, request.suite.hash(bytes(following))
    watch.save()


def note_rival(client: ClientRecord, rival: PublicKey, now: float) -> None:
    """Each rival counts once, so that a replay cannot bring back a flag that was cleared."""
    digest = hashlib.sha3_256(b"rival" + client.id.bytes + rival.raw).digest()
    device = Client.objects.filter(
        phases.IN_SERVICE, id=client.id, key__fingerprint=client.key.fingerprint.hex()
    )
    found = device.values_list("key_id", "clone_suspected_at").first()
    if found is None or SeenRefusal.objects.filter(digest=digest).exists():
        return
    key_id, flagged_at = found
    if flagged_at and SeenRefusal.objects.filter(key=key_id).count() >= MAX_SEEN:
        return
    with without_waiting(client.id), transaction.atomic():
        if SeenRefusal.objects.get_or_create({"key_id": key_id}, digest=digest)[1]:
            _flag(client.id, key_id, now)


def _score(watch: CloneWatch, request: Stamp, current: int, tokens: QuerySet[Token]) -> int:
    sent = request.preview.protocol_time
    if is_probe(request):
        return watch.score
    prompt = tokens.filter(protocol_time=watch.told_time, issued_at__lte=watch.told_at + PROMPTLY)
    if sent != watch.told_time or not prompt.exists():
        return 0
    if sent < current - 1:
        # No number of lost answers leaves a client two steps behind.
        return watch.score + 2
    # A machine whose disk has room again collides with its own probe.
    return watch.score if watch.probed else watch.score + 1


def _confirmed_sightings(watch: CloneWatch, tokens: QuerySet[Token]) -> list[Sighting]:
    if not watch.sightings or watch.awaited_time is None:
        return []
    sightings: list[Sighting] = watch.sightings[:-1]
    mark, probed = watch.sightings[-1]
    awaited = tokens.filter(protocol_time=watch.awaited_time, preview_hash=watch.awaited_preview)
    if awaited.exists():
        if sightings and sightings[-1][0] == mark:
            probed |= sightings.pop()[1]
        sightings.append((mark, probed))
    return sightings[-MAX_SIGHTINGS:]


def _returns(sightings: list[Sighting]) -> int:
    """Without a probe, marks are no evidence: restoring a folder can bring back an earlier one."""
    if not any(probed for _, probed in sightings):
        return 0
    return len(sightings) - len({mark for mark, _ in sightings})


def _flag(client_id: UUID, key_id: int, now: float) -> None:
    device = Client.objects.filter(id=client_id, key=key_id)
    if device.filter(clone_suspected_at=None).update(clone_suspected_at=now):
        client = device.select_related("key").get()
        actor, details = system_actor("clone detection"), {"fingerprint": client.key.fingerprint}
        record(Action.CLIENT_SUSPECT_CLONE, actor, subject_of(client), details)
        outbox.post_about(outbox.NoticeKind.CLONE, list(device.values(*outbox.DEVICE_FIELDS)))
