"""What one attempt at a request comes to."""

from collections.abc import Callable
from typing import NamedTuple

from protocol.errors import NotAuthentic
from protocol.keys import PublicKey
from protocol.messages import Request
from protocol.refusals import Reason, Refusal
from protocol.server.records import ClientRecord
from protocol.server.store import NoteRefusal, Steps
from protocol.suites import Suite


class Decision(NamedTuple):
    """An answer that still lacks its signature."""

    body: bytes
    refusal: Reason | None = None
    repeat: bool = False
    expires_in: int | None = None


#: An attempt ends in None when its commit lost a race.
Attempt = Steps[Decision | None]


class SignedByPreviousKey(NotAuthentic):
    """As unauthentic as any other. It hints that the device has lost its present key."""

    def __init__(
        self, client: ClientRecord, failure: NotAuthentic, rival: PublicKey | None = None
    ) -> None:
        super().__init__(*failure.args)
        self.client = client
        #: A second successor that the previous key has approved, as no lone holder would.
        self.rival = rival


def is_signed_by(key: PublicKey | None, verify: Callable[[PublicKey], None]) -> bool:
    if key is None:
        return False
    try:
        verify(key)
    except NotAuthentic:
        return False
    return True


def current_period(now: float, length: int, last_counted: int) -> int:
    """A node whose clock is behind must not reopen a period that another has moved past."""
    period = int(now // length)
    return last_counted if period + 1 == last_counted else period


def unknown_signer() -> NotAuthentic:
    return NotAuthentic("the signer is unknown")


def refusal_of(
    request: Request, reason: Reason, next_time: int = 0, wanted_suite: Suite | None = None
) -> Decision:
    request_hash = request.suite.hash(bytes(request))
    return Decision(bytes(Refusal(reason, request_hash, next_time, wanted_suite)), reason)


def refuse(
    request: Request, reason: Reason, client: ClientRecord | None, next_time: int = 0
) -> Steps[Decision]:
    """Refuse without changing the device."""
    yield from NoteRefusal(request, reason, client)
    return refusal_of(request, reason, next_time)
