"""A token's life, as the device counts it, and how often a service may cut it short."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from protocol.host.timing import jitter

# The header is unsigned, so a liar must be able to cause neither a flood nor an endless wait.
MIN_LIFETIME = 1
MAX_LIFETIME = 86_400
UNSTATED_LIFETIME = 60
RENEW_BETWEEN = (0.6, 0.72)
# What is left covers the way to the service, and a clock that runs slow.
USABLE_SHARE = 0.95
MAX_RENEWAL_PAUSE = 60
# In seconds. Each replacement is a debt that time pays off, and a service that owes more than
# MAX_DEBT gets none. So one that refuses every token costs a stamp a minute.
REPLACEMENT_COST = 60
REPLACEMENT_REFUND = 57
MAX_DEBT = 30


class Use(NamedTuple):
    """What a token is kept for. Whoever sees a bearer could sign with it, so none does both."""

    permissions: bytes
    signs: bool


@dataclass(frozen=True, slots=True)
class HeldToken:
    text: str = field(repr=False)
    received_at: float
    renew_at: float
    usable_until: float

    @classmethod
    def of(cls, text: str, asked_at: float, received_at: float, expires_in: int | None) -> Self:
        stated = UNSTATED_LIFETIME if expires_in is None else expires_in
        life = min(max(stated, MIN_LIFETIME), MAX_LIFETIME)
        renew_at = asked_at + life * jitter(*RENEW_BETWEEN)
        return cls(text, received_at, renew_at, asked_at + life * USABLE_SHARE)

    def postponed(self, now: float) -> Self:
        """After a failed renewal, so that not every call waits for a server that is down."""
        pause = min((self.usable_until - now) / 2, MAX_RENEWAL_PAUSE) * jitter(0.5, 1)
        return replace(self, renew_at=now + pause)


class Replacements:
    """Keeps a service's 401s from using up the tokens that a device may have."""

    def __init__(self) -> None:
        self._paid_at: dict[Hashable, float] = {}
        self._lock = threading.Lock()

    def take(self, service: Hashable, now: float) -> bool:
        with self._lock:
            self._paid_at = {one: at for one, at in self._paid_at.items() if at > now}
            paid_at = self._paid_at.get(service, now)
            if paid_at - now > MAX_DEBT:
                return False
            self._paid_at[service] = paid_at + REPLACEMENT_COST
            return True

    def refund(self, service: Hashable) -> None:
        with self._lock:
            if service in self._paid_at:
                self._paid_at[service] -= REPLACEMENT_REFUND
