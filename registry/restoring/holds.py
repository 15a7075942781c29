"""Finding the devices that a restore has left in need of attention."""

from collections.abc import Iterator
from typing import Any

from django.db.models import Case, F, Q, QuerySet, Value, When

from protocol.server.records import State
from registry.events.actions import Action
from registry.events.sentences import details_of
from registry.models import Client, Event, phases
from registry.models.restores import Doubt

REASON = "On hold after a restore from a backup."
#: Moves when a device is suspended, even again, or ordered to cycle. A re-enrolment leaves it.
MARK = F("token_epoch") - F("reenrolments")
_HELD = Q(state=State.SUSPENDED.value, hold__mark=MARK)
# An order to cycle takes a device out of the general release, which nobody would expect.
_ORDERED = Q(state=State.SUSPENDED.value, cycle_ordered=True)
_UNHEARD = Q(last_contact_at=None) | Q(last_contact_at__lt=F("hold__restored_at"))
#: On `Client`: still on hold, or released and not heard from since.
UNSETTLED = Q(hold__isnull=False) & (_HELD | _ORDERED | Q(_UNHEARD, state=State.ACTIVE.value))
#: On `Client`: released, and heard from under a key that the server knows.
CAUGHT_UP = Q(hold__isnull=False, last_contact_at__gte=F("hold__restored_at")) & phases.ACTIVE
_ADVICE = {
    "suspended": "Somebody has acted on it since the restore. Resume it when that is right.",
    "not_heard_from": "It catches up by itself when it next asks for a token.",
}
_IF_BLIND = " If it asks and cannot, see docs/backup.md, under Devices that do not catch up."


def awaiting_release() -> QuerySet[Client]:
    return Client.objects.filter(_HELD)


def last_restore() -> dict[str, Any]:
    """Its summary. Empty if there was none, or its event has been archived."""
    restores = Event.objects.filter(action=Action.SERVER_RESTORE).order_by("-id")
    return details_of(last) if (last := restores.first()) else {}


def report() -> Iterator[dict[str, object]]:
    status = Case(
        When(_HELD, then=Value("held")),
        When(state=State.SUSPENDED.value, then=Value("suspended")),
        default=Value("not_heard_from"),
    )
    devices = Client.objects.filter(UNSETTLED).order_by("name", "id")
    rows = devices.annotate(
        status=status,
        doubt=F("hold__doubt"),
        heard_from=Case(When(_UNHEARD, then=False), default=True),
    )
    is_blind = not last_restore().get("shut_outs_known")
    for row in rows.values("id", "name", "serial", "location", "status", "doubt", "heard_from"):
        advice = _ADVICE.get(row["status"]) or Doubt(row["doubt"]).label
        if is_blind and row["status"] == "not_heard_from":
            advice += _IF_BLIND
        yield {**row, "id": str(row["id"]), "advice": advice}
