"""Exporting the device list."""

from collections.abc import Callable
from typing import NamedTuple

from django.db.models import QuerySet

from protocol.server.records import State
from protocol.suites import SUITES_BY_ID
from registry.bulk import exports
from registry.bulk.problems import MAX_ROWS
from registry.bulk.tables import COLUMNS
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import SERVER, record
from registry.models import Client, Group
from registry.roles import Capability


class Format(NamedTuple):
    content_type: str
    write: Callable[[exports.Rows], bytes]


FORMATS = {
    "xlsx": Format(
        "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", exports.as_xlsx
    ),
    "csv": Format("text/csv; charset=utf-8", exports.as_csv),
}


def exportable(group: Group | None) -> QuerySet[Client]:
    """Not the deregistered, which an import would bring back as new devices."""
    devices = Client.objects.exclude(state=State.DEREGISTERED.value)
    return devices.filter(group=group) if group else devices


def export(actor: Actor, format_name: str, group: Group | None, part: int) -> bytes:
    """One part, from 1, of as many devices as an import takes. The oldest come first."""
    actor.require(Capability.VIEW_FLEET)
    found = (
        exportable(group)
        .order_by("registered_at", "id")
        .values_list("name", "serial", "model", "location", "group__name", "suite")
    )[(part - 1) * MAX_ROWS : part * MAX_ROWS]
    rows = [(*row[:-1], SUITES_BY_ID[row[-1]].name) for row in found]
    data = FORMATS[format_name].write([COLUMNS, *rows])
    details = {"count": len(rows), "format": format_name, "group": group and group.name}
    record(Action.CLIENT_EXPORT, actor, SERVER, details | {"part": part})
    return data
