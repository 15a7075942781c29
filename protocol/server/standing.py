"""How a key ages, what its device may do meanwhile, and how long its tokens are good."""

from typing import Any, Generic, TypeVar

from protocol.keys import PublicKey
from protocol.refusals import Reason
from protocol.server.logic import PLAIN, Logic, Number
from protocol.server.records import MAX_PROTOCOL_TIME, ClientRecord, Origin, State

MAX_SPREAD = 0.05
#: Stands for "never", so that in SQL no condition is NULL and each can be negated.
FOR_EVER = 1e15
_ACTIVE = State.ACTIVE.value

Truth = TypeVar("Truth", bound=Any)


class Rules(Generic[Number, Truth]):
    """`client` has the fields of a `ClientRecord`, and `token` those of `TokenFacts`."""

    def __init__(self, logic: Logic[Number, Truth]) -> None:
        self._logic = logic

    def expiry(self, client: Any) -> Number:
        moment: Number = client.key_installed_at + client.policy.key_lifetime * client.key_share
        return moment

    def lapse(self, client: Any) -> Number:
        """When the key lapses, if nobody reprieves it."""
        logic: Logic[Any, Truth] = self._logic
        grace_ends = self.expiry(client) + logic.or_else(client.policy.cycle_grace, FOR_EVER)
        window_ends = client.key_installed_at + logic.or_else(client.policy.claim_window, FOR_EVER)
        moment: Number = logic.choose(
            client.claimed, grace_ends, logic.least(grace_ends, window_ends)
        )
        return moment

    def outlived(self, client: Any, now: float) -> Truth:
        """Past its lifetime."""
        return self._logic.at_most(self.expiry(client), now)

    def expired(self, client: Any, now: float) -> Truth:
        """Too old to stamp. A key that nobody claims gets there within its lifetime."""
        truth: Truth = self.outlived(client, now) | self._overdue(client, now)
        return truth

    def lapsed(self, client: Any, now: float) -> Truth:
        """Too old to cycle."""
        reprieve_ends = self._logic.or_else(client.reprieved_until, 0.0)
        truth: Truth = self._overdue(client, now) & self._logic.at_most(reprieve_ends, now)
        return truth

    def unrevoked(self, token: Any) -> Truth:
        logic = self._logic
        truth: Truth = (
            logic.negate(token.revoked)
            & logic.same(token.epoch, token.client_epoch)
            & logic.same(token.client_state, _ACTIVE)
        )
        return truth

    def live(self, token: Any, now: float) -> Truth:
        truth: Truth = self.unrevoked(token) & self.unexpired(token, now)
        return truth

    def unexpired(self, token: Any, now: float) -> Truth:
        return self._logic.less(now, token.expires_at)

    def _overdue(self, client: Any, now: float) -> Truth:
        return self._logic.less(self.lapse(client), now)


RULES = Rules(PLAIN)


def key_share(key: PublicKey) -> float:
    """From 0.95 to 1, so that keys made together do not expire together."""
    return 1 - MAX_SPREAD * int.from_bytes(key.raw[:4]) / 2**32


def is_lapsed(client: ClientRecord, now: float) -> bool:
    return RULES.lapsed(client, now)


def must_cycle(client: ClientRecord, now: float) -> bool:
    return (
        RULES.expired(client, now)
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
