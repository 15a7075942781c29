"""The ways to narrow the device list, for the console and the management API alike."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from django.db.models import QuerySet
from django.utils import timezone

from protocol.server.records import State
from registry.errors import OperationError
from registry.formats.ids import read_id
from registry.inventory import bearers, conditions, search
from registry.models import Administrator, Client, Group
from registry.models.fields import SUITE_CHOICES
from registry.text import clean_text

Devices = QuerySet[Client]
Choices = list[tuple[str, str]]


class Filter(NamedTuple):
    title: str
    help: str
    narrow: Callable[[Devices, str], Devices]
    #: Each value with its label, given the one that is asked for. Without it, any text will do.
    choices: Callable[[str], Choices] | None = None
    #: Whether the console offers it always. If not, it shows once a link has set it.
    offered: bool = False
    #: Whether a label may stand for its value, which is a number that no script would know.
    by_label: bool = False


def _matches(lookup: str) -> Callable[[Any, str], Any]:
    return lambda devices, value: devices.filter(**{lookup: value})


def _matches_any_case(field: str) -> Callable[[Devices, str], Devices]:
    def narrow(devices: Devices, text: str) -> Devices:
        if text.isascii():
            return devices.filter(**{f"{field}__iexact": text})
        # Neither SQLite nor a PostgreSQL in the C locale knows the case of letters beyond ASCII.
        cases = (dict.fromkeys([one, one.lower(), one.upper()]) for one in text)
        pattern = "".join(f"(?:{'|'.join(map(re.escape, one))})" for one in cases)
        return devices.filter(**{f"{field}__regex": f"^{pattern}$"})

    return narrow


def _matches_few(field: str) -> Callable[[Devices, str], Devices]:
    """Found first and sorted after. To look for them in the list's order reads rows at random."""
    return lambda devices, text: devices.filter(id__in=Client.objects.filter(**{field: text}))


def _text(field: str, title: str, *, any_case: bool = True) -> Filter:
    if any_case:
        return Filter(title, f"The whole {title.lower()}, in any case.", _matches_any_case(field))
    return Filter(title, f"The exact {title.lower()}.", _matches_few(field))


def _named_person(text: str) -> Choices:
    """Only the one that is asked for: not every role may list people."""
    people = Administrator.objects.filter(id__in=filter(None, [read_id(text)]))
    return [(str(one.id), one.name) for one in people]


FILTERS = {
    "show": Filter(
        "State",
        "A device's standing, or one of its flags.",
        lambda devices, key: conditions.having(devices, key, timezone.now()),
        lambda _: [(key, one.label) for key, one in conditions.CONDITIONS.items()],
        offered=True,
    ),
    "group": Filter(
        "Group",
        "A group's name, or else its ID.",
        _matches("group"),
        lambda _: [(str(one.id), one.name) for one in Group.objects.order_by("name")],
        offered=True,
        by_label=True,
    ),
    "suite": Filter(
        "Suite",
        "The suite of its key, such as ml-dsa-65.",
        _matches("suite"),
        lambda _: [(str(number), name) for number, name in SUITE_CHOICES],
        offered=True,
        by_label=True,
    ),
    "state": Filter(
        "Set to",
        "active, suspended or deregistered: what an administrator has set.",
        _matches("state"),
        lambda _: [(state.value, state.title()) for state in State],
    ),
    "name": _text("name", "Name"),
    "model": _text("model", "Model"),
    "manufacturer": _text("manufacturer", "Manufacturer"),
    "location": _text("location", "Location"),
    "serial": _text("serial", "Serial", any_case=False),
    "asset_tag": _text("asset_tag", "Asset tag", any_case=False),
    "registered_by": Filter(
        "Registered by", "An administrator's ID.", _matches("registered_by"), _named_person
    ),
    "bearers": Filter(
        "Sends bearers",
        "yes, for devices that do not sign their requests yet.",
        lambda devices, _: devices.filter(bearers.sending()),
        lambda _: [("yes", "Yes")],
    ),
}
SEARCH = Filter(
    "Search",
    "Words from its description, or the start of its ID or of a fingerprint.",
    search.among,
)
BY_NAME = {"q": SEARCH, **FILTERS}


def narrowed(devices: Devices, terms: Mapping[str, str], *, labels: bool = False) -> Devices:
    """A bad term is refused, since dropping it would widen what an action applies to."""
    for name, given in terms.items():
        one, value = BY_NAME[name], clean_text(given, name)
        if not value.split():
            raise OperationError(f"{one.title}: the filter is empty.", name)
        if one.choices:
            known = dict(one.choices(value))
            if labels and one.by_label:
                value = next((key for key, label in known.items() if label == value), value)
            if value not in known:
                raise OperationError(f"{one.title}: that is not one of the choices.", name)
        devices = one.narrow(devices, value)
    return devices
