"""Finding the devices that a restore has left in need of attention."""

from collections.abc import Iterator

from django.db.models import Case, F, Q, QuerySet, Value, When

from protocol.server.records import State
from registry.models import Client
from registry.models.restores import Doubt

#: Moves when a device is suspended, even again, or ordered to cycle. A re-enrolment leaves it.
MARK = F("token_epoch") - F("reenrolments")
_HELD = Q(state=State.SUSPENDED.value, hold__mark=MARK)
# An order to cycle takes a device out of the general release, which nobody would expect.
_ORDERED = Q(state=State.SUSPENDED.value, cycle_ordered=True)
_UNHEARD = Q(last_contact_at=None) | Q(last_contact_at__lt=F("hold__restored_at"))
#: On `Client`: still on hold, or released and not heard from since.
UNSETTLED = Q(hold__isnull=False) & (_HELD | _ORDERED | Q(_UNHEARD, state=State.ACTIVE.value))
_ADVICE = {
    "suspended": "Somebody has acted on it since the restore. Resume it when that is right.",
    "not_heard_from": "If it is online, it has a newer key or pin than the backup: re-enrol.",
}


def awaiting_release() -> QuerySet[Client]:
    return Client.objects.filter(_HELD)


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
    for row in rows.values("id", "name", "serial", "location", "status", "doubt", "heard_from"):
        advice = _ADVICE.get(row["status"]) or Doubt(row["doubt"]).label
        yield {**row, "id": str(row["id"]), "advice": advice}
