"""Reading what happened after a backup from the database that it replaces, where that survives."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from django.db import Error, connection, connections

from registry.errors import MasterKeyError, OperationError
from registry.events.actions import Action
from registry.events.sentences import sentence
from registry.keys import server_keys, vault
from registry.models import Client, Event, Key, Secret, ServerKey
from registry.restoring import holds

_ALIAS = "replaced"
#: What gives or takes access, other than through one device's state or key.
_TO_REPEAT = [
    *(action for action in Action if action.startswith(("group.", "permission.", "service."))),
    Action.ADMINISTRATOR_ADD,
    Action.ADMINISTRATOR_SET_ROLE,
    Action.ADMINISTRATOR_DISABLE,
    Action.ADMINISTRATOR_ENABLE,
    Action.ADMINISTRATOR_CHANGE_PASSWORD,
    Action.ADMINISTRATOR_RESET,
    Action.ADMINISTRATOR_SET_SECOND_FACTOR,
    Action.CLIENT_EDIT,
]
#: Columns of `Client` that go with its key.
KEY_COLUMNS = ("suite", "key_origin", "key_installed_at", "key_share", "claimed")
ORDER_COLUMNS = ("cycle_ordered", "wanted_suite")


class Ending(NamedTuple):
    """A database's last event."""

    id: int
    time: datetime
    tag: bytes


class LaterServerKey(NamedTuple):
    digest: bytes
    endorsement: bytes | None
    #: None for a key that was itself replaced.
    secret: bytes | None


class Later(NamedTuple):
    #: Those that the backup lacks.
    keys: list[Key]
    server_keys: list[LaterServerKey]
    devices: dict[UUID, dict[str, Any]]
    #: The doubts of devices that were suspended only by an earlier restore.
    held: dict[UUID, str]
    changes: list[str]


def ending() -> Ending:
    last = Event.objects.order_by("-id").values_list("id", "time", "tag").first()
    if last is None:
        raise OperationError("This database holds no Quath installation.")
    return Ending(last[0], last[1], bytes(last[2]))


def read(name: str, backup_end: Ending, master_keys: list[bytes]) -> Later:
    """`name` is a file, or a database on the same server. All is read before anything is used."""
    try:
        with _connected(name):
            if (
                not Event.objects.using(_ALIAS)
                .filter(id=backup_end.id, tag=backup_end.tag)
                .exists()
            ):
                raise OperationError("The replaced database does not continue this backup.")
            return _read(backup_end, master_keys)
    except (Error, MasterKeyError, Secret.DoesNotExist) as error:
        cause = str(error).strip().partition("\n")[0]
        raise OperationError(f"The replaced database cannot be read: {cause}") from None


@contextmanager
def _connected(name: str) -> Iterator[None]:
    connections.settings[_ALIAS] = connection.settings_dict | {"NAME": name}
    try:
        yield
    finally:
        connections[_ALIAS].close()
        del connections[_ALIAS], connections.settings[_ALIAS]


def _read(backup_end: Ending, master_keys: list[bytes]) -> Later:
    known = {bytes(digest) for digest in Key.objects.values_list("digest", flat=True).iterator()}
    keys = [key for key in Key.objects.using(_ALIAS).iterator() if bytes(key.digest) not in known]
    later_server_keys = [
        LaterServerKey(
            bytes(row.key.digest),
            bytes(row.endorsement) if row.endorsement else None,
            _secret_of(row, master_keys) if row.current else None,
        )
        for row in ServerKey.objects.using(_ALIAS).select_related("key").order_by("id")
        if bytes(row.key.digest) not in known
    ]
    columns = ("id", "name", "serial", "state", "key__digest", "previous_key__digest")
    devices = Client.objects.using(_ALIAS).values(*columns, *KEY_COLUMNS, *ORDER_COLUMNS)
    events = Event.objects.using(_ALIAS).filter(
        id__gt=backup_end.id, action__in=_TO_REPEAT, outcome="success"
    )
    return Later(
        keys,
        later_server_keys,
        {device["id"]: device for device in devices.iterator()},
        dict(holds.awaiting_release().using(_ALIAS).values_list("id", "hold__doubt")),
        [f"{event.time:%Y-%m-%d %H:%M} UTC: {sentence(event)}" for event in events.order_by("id")],
    )


def _secret_of(row: ServerKey, master_keys: list[bytes]) -> bytes:
    name = server_keys.secret_name(row.key.fingerprint)
    return vault.unseal(Secret.objects.using(_ALIAS).get(name=name), master_keys)
