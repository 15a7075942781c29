"""Telling two machines with one key from one machine on a bad or hostile network.

Two machines take turns at being corrected. One is told the time T, and at once gets its token with
it. The other last stamped at T - 1, so its next STAMP is a new preview at exactly T. It is then
corrected in its turn, and so on. Only an unbroken run of such collisions counts:

- A replay either has its token on record or has none, and a collision needs another preview's.
- STAMPs that were held back lie before the time last told, which each one moves on.
- A restored key file is corrected once, and keeps step afterwards.
- A lost answer makes a careless client collide, but its next answer breaks the run.
"""

from uuid import UUID

from registry.events.actions import Action
from registry.events.actors import system_actor
from registry.events.writing import record, subject_of
from registry.models import Client, Token
from registry.models.notices import CloneWatch
from registry.notices import outbox

SUSPICIOUS_SCORE = 6
#: Seconds within which a machine that is corrected stamps again.
PROMPTLY = 120
#: For so long a run waits for its next collision, and the purge keeps the one token that it needs.
WATCH_SECONDS = 30 * 86_400


def note_wrong_time(client_id: UUID, key_id: int, sent: int, current: int, now: float) -> None:
    """For an authentic STAMP that was not seen before, in the transaction of its refusal."""
    watches = CloneWatch.objects.filter(key=key_id)
    if sent > current:
        # A client that runs ahead has had a STAMP go missing, which may turn up later.
        watches.delete()
        return
    told = {"told_time": current, "told_at": now}
    watch, created = CloneWatch.objects.get_or_create(told, key_id=key_id)
    if created or sent < watch.told_time:
        return
    score = 0
    if sent == watch.told_time and _was_used_promptly(client_id, watch):
        # No number of lost answers leaves a client two steps behind.
        score = watch.score + (1 if sent == current - 1 else 2)
    suspicious = score >= SUSPICIOUS_SCORE
    unchanged = watches.filter(told_time=watch.told_time)
    if unchanged.update(score=0 if suspicious else score, **told) and suspicious:
        _flag(client_id, key_id, now)


def _was_used_promptly(client_id: UUID, watch: CloneWatch) -> bool:
    return Token.objects.filter(
        client=client_id,
        key=watch.key_id,
        protocol_time=watch.told_time,
        issued_at__lte=watch.told_at + PROMPTLY,
    ).exists()


def _flag(client_id: UUID, key_id: int, now: float) -> None:
    device = Client.objects.filter(id=client_id, key=key_id)
    if device.filter(clone_suspected_at=None).update(clone_suspected_at=now):
        client = device.select_related("key").get()
        actor, details = system_actor("clone detection"), {"fingerprint": client.key.fingerprint}
        record(Action.CLIENT_SUSPECT_CLONE, actor, subject_of(client), details)
        outbox.post_about(outbox.NoticeKind.CLONE, list(device.values(*outbox.DEVICE_FIELDS)))
