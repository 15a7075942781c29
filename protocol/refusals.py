"""The signed "no" that an authentic request can get."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from protocol.encoding import Reader
from protocol.errors import Malformed, QuathError
from protocol.messages import Kind
from protocol.suites import SUITES_BY_ID, Suite


class Reason(IntEnum):
    WRONG_TIME = 1
    CYCLE_REQUIRED = 2
    PERMISSION_DENIED = 3
    SUSPENDED = 4
    DEREGISTERED = 5
    ID_TAKEN = 6
    KEY_REUSED = 7
    SUITE_TOO_WEAK = 8
    KEY_LAPSED = 9
    BAD_FIELD = 10
    TOO_FAST = 11


EXPLANATIONS = {
    Reason.WRONG_TIME: "the request's counter is out of step with the server's",
    Reason.CYCLE_REQUIRED: "the device must cycle its key before it can have a token",
    Reason.PERMISSION_DENIED: "the device has not been granted that permission code",
    Reason.SUSPENDED: "the device is suspended, until an administrator resumes it",
    Reason.DEREGISTERED: "the device has been deregistered for good",
    Reason.ID_TAKEN: "that ID is or once was in use",
    Reason.KEY_REUSED: "that public key is or once was in use",
    Reason.SUITE_TOO_WEAK: "the new key's suite is weaker than the old key's, "
    "or stronger than the administrator's",
    Reason.KEY_LAPSED: "the key has lapsed: an administrator must allow it one more cycle, "
    "or re-enrol the device",
    Reason.BAD_FIELD: "a field of the request is wrong, or it names no known device",
    Reason.TOO_FAST: "the device has had all the tokens that it may have this minute, "
    "or all the new keys that it may have today",
}


@dataclass(frozen=True, slots=True)
class Refusal:
    reason: Reason
    request_hash: bytes
    next_time: int = 0
    wanted_suite: Suite | None = None

    @classmethod
    def parse(cls, suite: Suite, body: bytes) -> Self:
        reader = Reader(body)
        kind, reason, wanted = reader.take(3, "reason")
        request_hash = reader.take(suite.hash_size, "request hash")
        next_time = reader.integer(8, "protocol time")
        reader.end()
        if kind != Kind.REFUSAL or reason not in EXPLANATIONS:
            raise Malformed("not a refusal that this version knows")
        return cls(Reason(reason), request_hash, next_time, SUITES_BY_ID.get(wanted))

    def __bytes__(self) -> bytes:
        wanted = self.wanted_suite.id if self.wanted_suite else 0
        head = bytes([Kind.REFUSAL, self.reason, wanted])
        return head + self.request_hash + self.next_time.to_bytes(8)


class Refused(QuathError):
    """The server refused this very request, and signed the refusal."""

    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal)
        self.refusal = refusal
        self.reason = refusal.reason

    def __str__(self) -> str:
        return f"{self.reason.name}: {EXPLANATIONS[self.reason]}"
