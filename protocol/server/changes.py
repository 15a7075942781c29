"""REGISTER, CYCLE, REENROLL and DEREGISTER. Reasons are tried in the protocol's order.

Those that install a key ask what is taken *before* they read the device. The other way round, a
copy of the request could commit between the two reads, and this one would get KEY_REUSED for the
very key that is now current. The device would drop that key and be stranded.
"""

from collections.abc import Collection
from uuid import UUID

from protocol.errors import NotAuthentic
from protocol.keys import PublicKey
from protocol.messages import Cycle, Deregister, Reenroll, Register
from protocol.refusals import Reason
from protocol.server.decisions import (
    Attempt,
    Decision,
    SignedByPreviousKey,
    current_period,
    is_signed_by,
    refuse,
    unknown_signer,
)
from protocol.server.records import DAY, ClientRecord, Origin, State, Taken
from protocol.server.standing import bar_to_own_request, key_share, must_cycle
from protocol.server.store import Commit, FindAdministrator, FindClient, FindTaken, Steps
from protocol.suites import Suite


def register(request: Register, now: float) -> Attempt:
    administrator = yield from _administrator_key(request.administrator_id)
    request.verify_approval(administrator)
    request.verify_proof()
    taken = yield from FindTaken(request.client_id, request.public_key)
    client = yield from FindClient(request.client_id)

    if client and _holds(client, request.public_key, Origin.REGISTER):
        return Decision(request.success_body, repeat=True)
    if client or taken.id:
        return (yield from refuse(request, Reason.ID_TAKEN, client))
    if reason := _bar_to_new_key(administrator.suite.level < request.suite.level, taken.key):
        return (yield from refuse(request, reason, None))

    key = request.public_key
    created = ClientRecord(request.client_id, key, Origin.REGISTER, now, key_share(key))
    return (yield from _commit(request, None, created, administrator))


def cycle(request: Cycle, now: float, enabled: Collection[Suite]) -> Attempt:
    request.verify_proof()
    taken = yield from FindTaken(request.client_id, request.public_key)
    client = yield from FindClient(request.client_id)
    if client is None:
        raise unknown_signer()

    if client.key != request.public_key or not _approved_by_previous_key(request, client):
        _verify_cycle(request, client, taken)
    elif client.state is not State.DEREGISTERED:
        return Decision(request.success_body, repeat=True)
    too_weak = request.suite.level < client.key.suite.level
    reused = _is_reused(request.public_key, taken, client)
    if reason := bar_to_own_request(client, now) or _bar_to_new_key(too_weak, reused):
        return (yield from refuse(request, reason, client))

    after = _with_key(client, request.public_key, Origin.CYCLE, now, enabled)
    day = current_period(now, DAY, client.cycle_day)
    # A count below 0 is a restore's allowance for lost cycles, and lasts until it is used.
    cycles = client.cycles_in_day if day == client.cycle_day else min(client.cycles_in_day, 0)
    if cycles >= client.policy.cycles_per_day and not _is_required(client, after, now):
        return (yield from refuse(request, Reason.TOO_FAST, client))
    after = after._replace(cycle_day=day, cycles_in_day=cycles + 1)
    return (yield from _commit(request, client, after))


def reenroll(request: Reenroll, now: float, enabled: Collection[Suite]) -> Attempt:
    administrator = yield from _administrator_key(request.administrator_id)
    request.verify_approval(administrator)
    request.verify_proof()
    taken = yield from FindTaken(request.client_id, request.public_key)
    client = yield from FindClient(request.client_id)
    if client is None:
        return (yield from refuse(request, Reason.BAD_FIELD, None))

    installed = _holds(client, request.public_key, Origin.REENROLL)
    if installed and request.count + 1 == client.reenrolments:
        return Decision(request.success_body, repeat=True)
    if request.count != client.reenrolments:
        return (yield from refuse(request, Reason.WRONG_TIME, client, client.reenrolments))
    if client.state is State.DEREGISTERED:
        return (yield from refuse(request, Reason.DEREGISTERED, client))
    too_weak = administrator.suite.level < request.suite.level
    if reason := _bar_to_new_key(too_weak, _is_reused(request.public_key, taken, client)):
        return (yield from refuse(request, reason, client))

    # Enrolling ends in a cycle even where the policy requires none, so the day's count starts anew.
    after = _with_key(client, request.public_key, Origin.REENROLL, now, enabled)._replace(
        reenrolments=client.reenrolments + 1, token_epoch=client.token_epoch + 1, cycles_in_day=0
    )
    return (yield from _commit(request, client, after, administrator))


def deregister(request: Deregister, now: float) -> Attempt:
    client = yield from FindClient(request.client_id)
    administrator = None
    if client and request.signer_id == client.id:
        if client.key.suite is not request.suite:
            raise unknown_signer()
        request.verify(client.key)
    else:
        administrator = yield from _administrator_key(request.signer_id)
        request.verify(administrator)

    if client is None:
        return (yield from refuse(request, Reason.BAD_FIELD, None))
    if client.state is State.DEREGISTERED:
        return Decision(request.success_body, repeat=True)
    if administrator is None and (reason := bar_to_own_request(client, now)):
        return (yield from refuse(request, reason, client))

    after = client._replace(
        state=State.DEREGISTERED, token_epoch=client.token_epoch + 1, version=client.version + 1
    )
    return (yield from _commit(request, client, after, administrator))


def _administrator_key(administrator_id: UUID) -> Steps[PublicKey]:
    key = yield from FindAdministrator(administrator_id)
    if key is None:
        raise unknown_signer()
    return key


def _holds(client: ClientRecord, key: PublicKey, origin: Origin) -> bool:
    alive = client.state is not State.DEREGISTERED
    return alive and client.key == key and client.key_origin is origin


def _approved_by_previous_key(request: Cycle, client: ClientRecord) -> bool:
    return is_signed_by(client.previous_key, request.verify_approval)


def _verify_cycle(request: Cycle, client: ClientRecord, taken: Taken) -> None:
    try:
        request.verify_approval(client.key)
    except NotAuthentic as failure:
        if _approved_by_previous_key(request, client):
            # One device has a pending key for each suite, and replaces it only after KEY_REUSED.
            forked = request.suite is client.key.suite
            forked &= not _is_reused(request.public_key, taken, client)
            rival = request.public_key if forked else None
            raise SignedByPreviousKey(client, failure, rival) from None
        raise


def _is_required(before: ClientRecord, after: ClientRecord, now: float) -> bool:
    """A cycle that leaves an order standing is not the one that was ordered."""
    meets_order = before.cycle_ordered and not after.cycle_ordered
    return must_cycle(before._replace(cycle_ordered=meets_order), now)


def _is_reused(key: PublicKey, taken: Taken, client: ClientRecord) -> bool:
    # Another request may have installed it on this device since `taken` was read.
    return taken.key or key.raw == client.key.raw


def _bar_to_new_key(too_weak: bool, reused: bool) -> Reason | None:
    if too_weak:
        return Reason.SUITE_TOO_WEAK
    return Reason.KEY_REUSED if reused else None


def _with_key(
    client: ClientRecord, key: PublicKey, origin: Origin, now: float, enabled: Collection[Suite]
) -> ClientRecord:
    wanted = client.wanted_suite
    # An order that the device could never meet would strand it, so that one ends here too.
    order_stands = (
        wanted is not None
        and wanted is not key.suite
        and wanted in enabled
        and wanted.level >= key.suite.level
    )
    return client._replace(
        key=key,
        key_origin=origin,
        key_installed_at=now,
        key_share=key_share(key),
        previous_key=client.key if origin is Origin.CYCLE else None,
        claimed=origin is Origin.CYCLE,
        protocol_time=0,
        cycle_ordered=order_stands,
        wanted_suite=wanted if order_stands else None,
        reprieved_until=None,
        version=client.version + 1,
    )


def _commit(
    request: Register | Cycle | Reenroll | Deregister,
    before: ClientRecord | None,
    after: ClientRecord,
    administrator: PublicKey | None = None,
) -> Attempt:
    committed = yield from Commit(request, before, after, administrator)
    return Decision(request.success_body) if committed else None
