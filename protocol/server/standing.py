"""How a key ages, and what its device may do meanwhile."""

from protocol.keys import PublicKey
from protocol.refusals import Reason
from protocol.server.records import MAX_PROTOCOL_TIME, ClientRecord, Origin, State

MAX_SPREAD = 0.05


def key_share(key: PublicKey) -> float:
    """From 0.95 to 1, so that keys made together do not expire together."""
    return 1 - MAX_SPREAD * int.from_bytes(key.raw[:4]) / 2**32


def expires_at(client: ClientRecord) -> float:
    return client.key_installed_at + client.policy.key_lifetime * client.key_share


def is_overdue(client: ClientRecord, now: float) -> bool:
    """Past its grace or its claim window, whether or not it has been reprieved."""
    grace, window = client.policy.cycle_grace, client.policy.claim_window
    if grace is not None and now > expires_at(client) + grace:
        return True
    return not client.claimed and window is not None and now > client.key_installed_at + window


def is_lapsed(client: ClientRecord, now: float) -> bool:
    reprieved = client.reprieved_until is not None and now < client.reprieved_until
    return is_overdue(client, now) and not reprieved


def must_cycle(client: ClientRecord, now: float) -> bool:
    return (
        now >= expires_at(client)
        or is_overdue(client, now)
        or (client.policy.first_cycle and client.key_origin is not Origin.CYCLE)
        or client.cycle_ordered
        or client.protocol_time >= MAX_PROTOCOL_TIME
    )


def bar_to_own_request(client: ClientRecord, now: float) -> Reason | None:
    """The reason that stops every request that the device itself signs."""
    if client.state is State.DEREGISTERED:
        return Reason.DEREGISTERED
    if client.state is State.SUSPENDED:
        return Reason.SUSPENDED
    return Reason.KEY_LAPSED if is_lapsed(client, now) else None
