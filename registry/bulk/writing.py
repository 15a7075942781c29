"""Committing thousands of staged changes in one short transaction.

SQLite has one writer, and stamps wait for it. The ORM takes several times longer to prepare a row
than the database takes to store it, so every value is prepared before the transaction begins.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from django.db import DEFAULT_DB_ALIAS, connections
from django.db.models import Model
from django.utils import timezone

from registry.bulk.plans import likeness
from registry.bulk.staging import Staged
from registry.models import Administrator, Client, Group, Identity, Key, KeyPhase
from registry.models.batches import Batch, BatchMember
from registry.store.changes import key_row, protocol_columns

# A new key has no ID until it is inserted, so its device holds the key's digest in that place.
_KEY_BY_DIGEST = "(SELECT id FROM registry_key WHERE digest = %s)"
_CLIENT_KEY = Client._meta.get_field("key")


class Write(NamedTuple):
    """A statement, with its parameters for each staged change."""

    sql: str
    rows: list[list[Any]]


def execute(writes: Sequence[Write], chosen: Sequence[int] | None = None) -> None:
    """Make the changes that have those indexes, or all. Call it inside a transaction."""
    with connections[DEFAULT_DB_ALIAS].cursor() as cursor:
        for sql, rows in writes:
            cursor.executemany(sql, rows if chosen is None else [rows[index] for index in chosen])


def registrations(staged: Sequence[Staged], batch: Batch, signer: Administrator) -> list[Write]:
    groups = dict(Group.objects.values_list("name", "id"))

    def client(change: Staged) -> Client:
        fields = change.issued.row.description._asdict() | protocol_columns(change.after)
        # Only a group that was removed meanwhile is missing, and the database refuses that.
        group_id = groups.get(fields.pop("group"))
        return Client(id=change.after.id, group_id=group_id, registered_by_id=signer.id, **fields)

    def member(change: Staged) -> BatchMember:
        row = change.issued.row
        alike = "" if row.serial else likeness(row.name, row.model, row.location)
        return BatchMember(
            client_id=change.after.id, batch_id=batch.id, row=row.number, likeness=alike
        )

    return [
        _insert(staged, lambda change: Identity(change.after.id)),
        _insert(staged, lambda change: key_row(change.after)),
        _insert(staged, client),
        _insert(staged, member),
        _insert(staged, lambda change: change.event.event()),
    ]


def reenrolments(staged: Sequence[Staged]) -> list[Write]:
    """The caller must hold each device's row, and have seen that its version is unchanged."""
    now = connections[DEFAULT_DB_ALIAS].ops.adapt_datetimefield_value(timezone.now())
    afresh = {"previous_key": None, "key_phase": KeyPhase.FRESH, "clone_suspected_at": None}
    return [
        Write(
            "UPDATE registry_key SET retired_at = %s WHERE digest = %s",
            [[now, Key.digest_of(change.before.key)] for change in staged if change.before],
        ),
        _insert(staged, lambda change: key_row(change.after)),
        _update(
            staged, Client, lambda change: protocol_columns(change.after) | afresh | {"key": 0}
        ),
        _update(staged, BatchMember, lambda change: {"reenrolments": change.after.reenrolments}),
        _insert(staged, lambda change: change.event.event()),
    ]


def _insert(staged: Sequence[Staged], make: Callable[[Staged], Model]) -> Write:
    database, meta = connections[DEFAULT_DB_ALIAS], make(staged[0])._meta
    fields = [field for field in meta.concrete_fields if field is not meta.auto_field]
    rows = []
    for change in staged:
        row = make(change)
        rows.append([_value(f, f.pre_save(row, True), change, database) for f in fields])
    columns = ", ".join(f'"{field.column}"' for field in fields)
    values = ", ".join(map(_placeholder, fields))
    return Write(f"INSERT INTO {meta.db_table} ({columns}) VALUES ({values})", rows)  # noqa: S608


def _update(
    staged: Sequence[Staged], model: type[Model], make: Callable[[Staged], dict[str, Any]]
) -> Write:
    database, meta = connections[DEFAULT_DB_ALIAS], model._meta
    fields: list[Any] = [*map(meta.get_field, make(staged[0])), meta.pk]
    rows = []
    for change in staged:
        pairs = zip(fields, [*make(change).values(), change.after.id], strict=True)
        rows.append([_value(field, value, change, database) for field, value in pairs])
    *columns, where = (f'"{field.column}" = {_placeholder(field)}' for field in fields)
    return Write(f"UPDATE {meta.db_table} SET {', '.join(columns)} WHERE {where}", rows)  # noqa: S608


def _placeholder(field: Any) -> str:
    return _KEY_BY_DIGEST if field is _CLIENT_KEY else "%s"


def _value(field: Any, value: object, change: Staged, database: Any) -> object:
    if field is _CLIENT_KEY:
        return Key.digest_of(change.after.key)
    return field.get_db_prep_save(value, database)
