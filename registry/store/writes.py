"""What a REGISTER, CYCLE, REENROLL or DEREGISTER writes, for one device or for thousands.

SQLite has one writer, and stamps wait for it. The ORM takes several times longer to prepare a row
than the database takes to store it, so values can be prepared before the transaction begins.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import cache
from typing import Any, NamedTuple
from uuid import UUID

from django.db import DEFAULT_DB_ALIAS, connections
from django.db.models import Model
from django.utils import timezone

from protocol.server.records import ClientRecord, Origin
from registry.events.writing import Entry
from registry.models import Administrator, Client, Identity, Key, KeyPhase
from registry.models.clients import Attributes
from registry.store.descriptions import TEXT_FIELDS, Description

# A new key has no ID until it is inserted, so a device's row names its keys by their digests.
_KEY_BY_DIGEST = "(SELECT id FROM registry_key WHERE digest = %s)"
_KEY_FIELDS = {Client._meta.get_field(name) for name in ("key", "previous_key")}
_ADD_EVENT = (
    f"INSERT INTO registry_event (time, {', '.join(Entry._fields)}, tag) "  # noqa: S608
    f"VALUES (%s, {'%s, ' * len(Entry._fields)}%s)"
)
_OR_REPLACE = (
    "ON CONFLICT (client_id) DO UPDATE "
    "SET name = excluded.name, words = excluded.words, content = excluded.content"
)
_DESCRIBE = (
    f"UPDATE registry_client SET {''.join(f'{field} = %s, ' for field in TEXT_FIELDS)}"  # noqa: S608
    "group_id = %s, version = version + 1 WHERE id = %s"
)


class Write(NamedTuple):
    """A statement, with its parameters for each change."""

    sql: str
    rows: Sequence[Sequence[Any]]


def execute(writes: Iterable[Write]) -> None:
    """Call it inside a transaction."""
    with connections[DEFAULT_DB_ALIAS].cursor() as cursor:
        for sql, rows in writes:
            cursor.executemany(sql, rows)


def new_device(
    record: ClientRecord, description: Description, group_id: int | None, signer: Administrator
) -> list[Write]:
    links = {"key_id": Key.digest_of(record.key), "group_id": group_id}
    columns = _columns(record) | description.texts() | links
    return [
        insert(Identity, [Identity(record.id)]),
        insert(Key, [_key_row(record)]),
        insert(Client, [Client(id=record.id, registered_by_id=signer.id, **columns)]),
        _attributes(record.id, description),
    ]


def described_device(
    client_id: UUID, description: Description, group_id: int | None
) -> list[Write]:
    """The device's row comes last, since on PostgreSQL its stamps wait from then on."""
    key = _value(Client._meta.pk, client_id, connections[DEFAULT_DB_ALIAS])
    adding = _attributes(client_id, description)
    return [
        adding._replace(sql=f"{adding.sql} {_OR_REPLACE}"),
        Write(_DESCRIBE, [(*description.texts().values(), group_id, key)]),
    ]


def _attributes(client_id: UUID, description: Description) -> Write:
    return insert(Attributes, [description.attributes_row(client_id)])


def changed_devices(changes: Sequence[tuple[ClientRecord, ClientRecord]]) -> list[Write]:
    """From before to after, by requests of one kind.

    The caller must hold each device's row, and have seen that its version is unchanged.
    """
    if all(before.key == after.key for before, after in changes):
        return [update(Client, [(after.id, _columns(after)) for _, after in changes])]
    now = connections[DEFAULT_DB_ALIAS].ops.adapt_datetimefield_value(timezone.now())
    return [
        Write(
            "UPDATE registry_key SET retired_at = %s WHERE digest = %s",
            [(now, Key.digest_of(before.key)) for before, _ in changes],
        ),
        insert(Key, (_key_row(after) for _, after in changes)),
        update(Client, [(after.id, _columns_with_key(after)) for _, after in changes]),
    ]


def events(entries: Iterable[Entry], moment: datetime | None = None) -> Write:
    moment = moment or timezone.now()
    stored = connections[DEFAULT_DB_ALIAS].ops.adapt_datetimefield_value(moment)
    return Write(_ADD_EVENT, [(stored, *entry, entry.tag(moment)) for entry in entries])


def insert(model: type[Model], rows: Iterable[Model]) -> Write:
    database, (sql, fields) = connections[DEFAULT_DB_ALIAS], _inserting(model)
    return Write(
        sql,
        [[_value(field, field.pre_save(row, True), database) for field in fields] for row in rows],
    )


@cache
def _inserting(model: type[Model]) -> tuple[str, list[Any]]:
    meta = model._meta
    fields = [field for field in meta.concrete_fields if field is not meta.auto_field]
    columns = ", ".join(f'"{field.column}"' for field in fields)
    values = ", ".join(map(_placeholder, fields))
    return f"INSERT INTO {meta.db_table} ({columns}) VALUES ({values})", fields  # noqa: S608


def update(model: type[Model], rows: Sequence[tuple[UUID, Mapping[str, Any]]]) -> Write:
    """Each row is a primary key and its new values, which all name the same fields."""
    database, meta = connections[DEFAULT_DB_ALIAS], model._meta
    fields: list[Any] = [*map(meta.get_field, rows[0][1]), meta.pk]
    *columns, where = (f'"{field.column}" = {_placeholder(field)}' for field in fields)
    return Write(
        f"UPDATE {meta.db_table} SET {', '.join(columns)} WHERE {where}",  # noqa: S608
        [
            [_value(*pair, database) for pair in zip(fields, [*values.values(), pk], strict=True)]
            for pk, values in rows
        ],
    )


def _key_row(record: ClientRecord) -> Key:
    return Key.of(record.key, owner_id=record.id, origin=record.key_origin.value)


def _columns(record: ClientRecord) -> dict[str, Any]:
    return {
        "state": record.state.value,
        "suite": record.key.suite.id,
        "key_origin": record.key_origin.value,
        "key_installed_at": record.key_installed_at,
        "key_share": record.key_share,
        "claimed": record.claimed,
        "protocol_time": record.protocol_time,
        "reenrolments": record.reenrolments,
        "cycle_ordered": record.cycle_ordered,
        "wanted_suite": record.wanted_suite.id if record.wanted_suite else None,
        "reprieved_until": record.reprieved_until,
        "token_epoch": record.token_epoch,
        "version": record.version,
        "cycle_day": record.cycle_day,
        "cycles_in_day": record.cycles_in_day,
    }


def _columns_with_key(record: ClientRecord) -> dict[str, Any]:
    columns = _columns(record) | {
        "key": Key.digest_of(record.key),
        "previous_key": record.previous_key and Key.digest_of(record.previous_key),
        "previous_key_used_at": None,
        "key_phase": KeyPhase.FRESH.value,
    }
    if record.key_origin is Origin.REENROLL:
        columns |= {"clone_suspected_at": None, "looping_at": None}
    return columns


def _placeholder(field: Any) -> str:
    return _KEY_BY_DIGEST if field in _KEY_FIELDS else "%s"


def _value(field: Any, value: object, database: Any) -> object:
    # Only a key's digest is bytes in a foreign key.
    if field.is_relation and isinstance(value, bytes):
        return value
    return field.get_db_prep_save(value, database)
