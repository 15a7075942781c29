"""What a reviewer does to the trail: reading it, and signing off a period. Both are events."""

from collections.abc import Mapping
from datetime import date, timedelta
from typing import NamedTuple

from django.utils import timezone

from protocol.transparency.checkpoints import to_base64
from registry.audit.filters import Filter, start_of
from registry.audit.sealer import seal
from registry.audit.tree import Tampered
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import SERVER, record
from registry.models import Event
from registry.roles import Capability
from registry.text import clean_reason


class Period(NamedTuple):
    """Whole days in the installation's time zone, both included."""

    first_day: date
    last_day: date

    @property
    def filter(self) -> Filter:
        return Filter(start_of(self.first_day), start_of(self.last_day + timedelta(days=1)))

    def terms(self) -> dict[str, str]:
        return {
            "first_day": self.first_day.isoformat(),
            "last_day": self.last_day.isoformat(),
            "time_zone": timezone.get_current_timezone_name(),
        }


def note_reading(actor: Actor, what: str, terms: Mapping[str, object]) -> None:
    """Before anything is shown."""
    actor.require(Capability.VIEW_AUDIT)
    record(Action.AUDIT_READ, actor, SERVER, {"page": what, "filter": terms})


def sign_off(actor: Actor, period: Period, finding: str) -> Event:
    """The event names the tree that the reviewer saw, since a day may not be over yet."""
    actor.require(Capability.SIGN_OFF)
    if not (finding := clean_reason(finding)):
        raise OperationError("Say what the review found.", "finding")
    if not period.first_day <= period.last_day <= timezone.localdate():
        raise OperationError("A period that ends in the future cannot be signed off.")
    try:
        checkpoint = seal().checkpoint
    except Tampered as fault:
        raise OperationError(f"Nothing can be signed off during an alarm. {fault}") from None
    tree = {"log": checkpoint.origin, "size": checkpoint.size, "root": to_base64(checkpoint.root)}
    return record(Action.AUDIT_SIGN_OFF, actor, SERVER, period.terms() | tree, reason=finding)
