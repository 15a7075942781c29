"""The server's machine for one message."""

from collections.abc import Collection, Generator
from dataclasses import dataclass, field
from typing import Any

from protocol.errors import Contended, Malformed
from protocol.machine import Machine
from protocol.messages import Cycle, Reenroll, Register, Request, Stamp, parse_request
from protocol.refusals import Reason
from protocol.server import changes, stamping
from protocol.server.decisions import Attempt
from protocol.server.store import SignAnswer, Store, Work
from protocol.suites import DEFAULT_SUITES, Suite

# A lost race means that another change to the device won, so only a faulty store gets this far.
MAX_ATTEMPTS = 50


@dataclass(frozen=True, slots=True)
class Answer:
    """A signed answer: status 200, or 409 if it is a refusal."""

    request: Request
    data: bytes = field(repr=False)
    refusal: Reason | None
    #: The request's effect was already the device's state.
    repeat: bool
    #: A new token's lifetime in seconds.
    expires_in: int | None


def server_machine(
    suite: Suite, now: float, enabled: Collection[Suite] = DEFAULT_SUITES
) -> Machine[Work[Any], Answer]:
    """Receives a request's bytes, then transmits work for a store until it has the answer.

    It fails with `Malformed` or `NotAuthentic`, having changed and signed nothing.
    """
    return Machine(_steps(suite, now, enabled))


def answer_message(
    store: Store, suite: Suite, data: bytes, now: float, enabled: Collection[Suite] = DEFAULT_SUITES
) -> Answer:
    """Run `server_machine` against a blocking store."""
    machine = server_machine(suite, now, enabled)
    machine.recv(data)
    return machine.run(lambda work: work.do(store))


def _steps(
    suite: Suite, now: float, enabled: Collection[Suite]
) -> Generator[Work[Any] | None, Any, Answer]:
    request = parse_request(suite, (yield None))
    if suite not in enabled:
        raise Malformed(f"{suite.name} is not enabled")
    for _ in range(MAX_ATTEMPTS):
        if decision := (yield from _attempt(request, now, enabled)):
            data = decision.body + (yield from SignAnswer(suite, decision.body))
            return Answer(request, data, decision.refusal, decision.repeat, decision.expires_in)
    raise Contended(f"the device changed under each of {MAX_ATTEMPTS} attempts")


def _attempt(request: Request, now: float, enabled: Collection[Suite]) -> Attempt:
    match request:
        case Stamp():
            return stamping.stamp(request, now, enabled)
        case Cycle():
            return changes.cycle(request, now, enabled)
        case Register():
            return changes.register(request, now)
        case Reenroll():
            return changes.reenroll(request, now, enabled)
    return changes.deregister(request, now)
