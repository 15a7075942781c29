"""Finding the devices that a restore has left in need of attention."""

from collections.abc import Iterator

from django.db.models import BooleanField, ExpressionWrapper, F, Q, QuerySet

from protocol.server.records import State
from registry.models import Client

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
    devices = Client.objects.filter(UNSETTLED).select_related("hold").order_by("name", "id")
    for client in devices.annotate(is_held=ExpressionWrapper(_HELD, BooleanField())):
        hold, contact = client.hold, client.last_contact_at
        otherwise = "suspended" if client.state == State.SUSPENDED else "not_heard_from"
        status = "held" if client.is_held else otherwise
        yield {
            "id": str(client.id),
            "name": client.name,
            "serial": client.serial,
            "location": client.location,
            "status": status,
            "doubt": hold.doubt,
            "heard_from": bool(contact and contact >= hold.restored_at),
            "advice": _ADVICE.get(status) or hold.get_doubt_display(),
        }
