"""What people know a device by, and the limits on it. A REGISTER itself carries none of it."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self
from uuid import UUID

from registry.errors import OperationError
from registry.models import DEFAULT_GROUP, Client
from registry.models.clients import Attributes
from registry.text import MAX_NAME, caseless, clean_text

MAX_ATTRIBUTES = 100
MAX_ATTRIBUTE_VALUE = 500
#: Of one device's headings and values together.
MAX_ATTRIBUTE_CHARACTERS = 4000
NO_ATTRIBUTES: Mapping[str, str] = {}
#: The fields that are the device's own columns, under the same names.
TEXT_FIELDS = ("name", "serial", "model", "location", "asset_tag", "manufacturer")


class Description(NamedTuple):
    name: str
    serial: str = ""
    model: str = ""
    location: str = ""
    group: str = DEFAULT_GROUP
    asset_tag: str = ""
    manufacturer: str = ""
    #: The inventory's other columns, by heading and in its order.
    attributes: Mapping[str, str] = NO_ATTRIBUTES

    @classmethod
    def of(cls, client: Client) -> Self:
        """For many, select the related `group` and `extra` first."""
        texts = {field: getattr(client, field) for field in TEXT_FIELDS}
        return cls(group=client.group.name, attributes=client.attributes, **texts)

    @classmethod
    def bare(cls, client_id: UUID) -> Self:
        """Of a device whose REGISTER came alone."""
        return cls(f"Device {client_id.hex[:8]}")

    def texts(self) -> dict[str, Any]:
        return {field: getattr(self, field) for field in TEXT_FIELDS}

    def attributes_row(self, client_id: UUID) -> Attributes:
        content = json.dumps(dict(self.attributes), ensure_ascii=False, separators=(",", ":"))
        words = caseless("\n".join([*self.texts().values(), *self.attributes.values()]))
        return Attributes(client_id=client_id, name=self.name, words=words, content=content)

    def details(self) -> dict[str, object]:
        """For the event of a registration. What 1.0.0 did not have is there only if it is set."""
        unset = {
            key for key in ("asset_tag", "manufacturer", "attributes") if not getattr(self, key)
        }
        return _in_event({key: one for key, one in self._asdict().items() if key not in unset})


def attribute_key(heading: str) -> str:
    """Names an attribute where it stands among the fields."""
    return f"attribute: {heading}"


def difference(before: Description, after: Description) -> dict[str, dict[str, object]]:
    """For the event of an edit. It is empty if nothing differs."""
    fields = [field for field in before._fields if getattr(before, field) != getattr(after, field)]
    return {
        side: _in_event({field: getattr(one, field) for field in fields})
        for side, one in (("before", before), ("after", after))
        if fields
    }


def _in_event(fields: Mapping[str, Any]) -> dict[str, object]:
    """An event sorts the keys of its objects, so attributes go as pairs."""
    return {key: [*one.items()] if key == "attributes" else one for key, one in fields.items()}


def clean_heading(heading: str) -> str:
    return _clean(heading, "heading of an attribute", MAX_NAME, required=True)


def _clean(text: str, label: str, limit: int, *, required: bool = False) -> str:
    try:
        return clean_text(text, label, limit, required=required)
    except OperationError as error:
        raise OperationError(str(error), "attributes") from None


def clean_attributes(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Those with no value are left out."""
    attributes: dict[str, str] = {}
    for given_heading, given_value in pairs:
        heading = clean_heading(given_heading)
        value = _clean(given_value, f"attribute {heading!r}", MAX_ATTRIBUTE_VALUE)
        if value and heading in attributes:
            raise OperationError(f"The attribute {heading!r} is given twice.", "attributes")
        if value:
            attributes[heading] = value
    require_room(attributes)
    return attributes


def require_room(attributes: Mapping[str, str]) -> None:
    if len(attributes) > MAX_ATTRIBUTES:
        raise OperationError(f"A device keeps at most {MAX_ATTRIBUTES} attributes.", "attributes")
    if sum(map(len, (*attributes, *attributes.values()))) > MAX_ATTRIBUTE_CHARACTERS:
        raise OperationError(
            f"A device keeps at most {MAX_ATTRIBUTE_CHARACTERS:,} characters of attributes, "
            "their headings included.",
            "attributes",
        )
