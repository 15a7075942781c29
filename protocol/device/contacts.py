"""What the server last told a device. It is for `status`, and decides nothing."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

from protocol.refusals import Reason

#: While one of these stands the device gets no token, whatever it asks for.
_BARS = (Reason.SUSPENDED, Reason.DEREGISTERED, Reason.KEY_LAPSED, Reason.CYCLE_REQUIRED)


@dataclass(slots=True)
class Contacts:
    """The times are the device's own, which may be wrong, so they are shown and never compared."""

    success_at: str | None = None
    refusal: Reason | None = None
    refusal_at: str | None = None
    #: No success has followed the refusal.
    refusal_stands: bool = False
    #: The first 401 since the last signed answer. Anyone on the way can forge one.
    unknown_since: str | None = None

    @property
    def bar(self) -> Reason | None:
        return self.refusal if self.refusal_stands and self.refusal in _BARS else None

    def succeeded(self) -> None:
        self.success_at, self.refusal_stands = _now(), False
        self.unknown_since = None

    def went_unrecognised(self) -> None:
        self.unknown_since = self.unknown_since or _now()

    def refused(self, reason: Reason) -> None:
        self.unknown_since = None
        # The client mends a wrong time by itself, and it says nothing of the device's standing.
        if reason is not Reason.WRONG_TIME:
            self.refusal, self.refusal_at, self.refusal_stands = reason, _now(), True

    def fields(self) -> dict[str, Any]:
        refusal = self.refusal and {
            "reason": self.refusal.name,
            "at": self.refusal_at,
            "stands": self.refusal_stands,
        }
        return {
            "last_success": self.success_at,
            "last_refusal": refusal,
            "unknown_since": self.unknown_since,
        }

    @classmethod
    def read(cls, fields: dict[str, Any]) -> Self:
        """Release 1.0.0 wrote none, and a fault in them must not cost the device its key."""
        success, refusal = fields.get("last_success"), fields.get("last_refusal")
        contacts = cls(success if isinstance(success, str) else None)
        if isinstance(since := fields.get("unknown_since"), str):
            contacts.unknown_since = since
        if isinstance(refusal, dict):
            contacts.refusal = Reason.__members__.get(str(refusal.get("reason")))
            contacts.refusal_at = str(refusal.get("at"))
            contacts.refusal_stands = refusal.get("stands") is True
        return contacts


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
