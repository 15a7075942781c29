"""Committing a STAMP that succeeds: the counter, the token's hashes and the audit event, together.

Those that arrive during one commit share the next. None waits for a row, and none can fail another.
"""

import json
from datetime import UTC, datetime
from typing import Any, NamedTuple, cast

from django.db import IntegrityError, transaction

from protocol.permissions import code_in
from protocol.server.records import SigningKeys, TokenRecord
from protocol.server.store import Commit
from registry.database.bridge import wait_for
from registry.database.lanes import Lane, Together
from registry.database.links import Link
from registry.database.statements import Statement, thread_database
from registry.events.writing import Entry
from registry.keys import request_keys
from registry.store.locks import MESSAGE_SECONDS, DeviceLocked

_DEVICE = {
    "version": "bigint",
    "protocol_time": "bigint",
    "claimed": "boolean",
    "stamp_minute": "bigint",
    "stamps_in_minute": "int",
    "last_contact_at": "float8",
}
_TOKEN = {
    "client_id": "uuid",
    "key_id": "bigint",
    "token_hash": "bytea",
    "preview_hash": "bytea",
    "protocol_time": "bigint",
    "permissions": "bytea",
    "epoch": "bigint",
    "issued_at": "float8",
    "expires_at": "float8",
    "request_key_id": "bytea",
    "request_key": "bytea",
    "code": "text",
    "revoked": "boolean",
}
_EVENT = {"time": "timestamptz", **dict.fromkeys(Entry._fields, "text"), "tag": "bytea"}


def _in_json(part: int, columns: dict[str, str]) -> list[str]:
    return [f"(r->{part}->>{at})::{type_}" for at, type_ in enumerate(columns.values())]


def _parameters(columns: dict[str, str], first: int = 1) -> list[str]:
    return [f"${number}::{type_}" for number, type_ in enumerate(columns.values(), first)]


def _advance(values: list[str]) -> str:
    changes = ", ".join(f"{name} = {value}" for name, value in zip(_DEVICE, values, strict=True))
    return f"UPDATE registry_client SET {changes}"  # noqa: S608


def _insert(table: str, columns: dict[str, str], values: list[str]) -> str:
    return f"INSERT INTO registry_{table} ({', '.join(columns)}) SELECT {', '.join(values)}"


_ADVANCE = Statement(
    f"{_advance(_parameters(_DEVICE, 2))} WHERE id = $1::uuid AND version = $2::bigint - 1"
)
_ADD_TOKEN = Statement(_insert("token", _TOKEN, _parameters(_TOKEN)))
_ADD_EVENT = Statement(_insert("event", _EVENT, _parameters(_EVENT)))
# PostgreSQL does it all in one statement. Of several STAMPs for one device it updates by one, and
# returns only that. One whose row was passed over, and yet is unchanged, has met a lock.
_ALL_AT_ONCE = Link(f"""
    WITH asked AS MATERIALIZED (
             SELECT place, r, (r->1->>0)::uuid AS device, (r->0->>0)::bigint - 1 AS seen
             FROM jsonb_array_elements($1::text::jsonb) WITH ORDINALITY AS stamps (r, place)),
         free AS MATERIALIZED (SELECT asked.* FROM asked, LATERAL (
             SELECT FROM registry_client WHERE id = device AND version = seen
             FOR NO KEY UPDATE SKIP LOCKED) AS held),
         won AS ({_advance(_in_json(0, _DEVICE))} FROM free
             WHERE id = device AND version = seen AND id = ANY (ARRAY(SELECT device FROM free))
             RETURNING place, r),
         token AS ({_insert("token", _TOKEN, _in_json(1, _TOKEN))} FROM won),
         event AS ({_insert("event", _EVENT, _in_json(2, _EVENT))} FROM won ORDER BY place)
    SELECT CASE WHEN place IN (SELECT place FROM won) THEN 'won'
                WHEN place IN (SELECT place FROM free) THEN 'lost'
                WHEN seen = (SELECT version FROM registry_client WHERE id = device) THEN 'locked'
                ELSE 'lost' END
    FROM asked ORDER BY place
""")  # noqa: S608


class _Stamp(NamedTuple):
    work: Commit
    key_id: int
    event: Entry
    now: float


def commit_stamp(work: Commit, key_id: int, event: Entry, now: float) -> bool:
    outcome = wait_for(_commit(_Stamp(work, key_id, event, now)))
    if isinstance(outcome, IntegrityError):
        raise outcome
    if outcome == "locked":
        raise DeviceLocked("the device is locked")
    return outcome == "won"


async def _commit_all(stamps: list[_Stamp]) -> list[str | IntegrityError]:
    try:
        if thread_database().vendor != "postgresql":
            return await _COMMITS.run(_commit_on_sqlite, stamps)
        rows = await _COMMITS.run_if_it_reads(lambda: list(map(_rows, stamps)))
        return [outcome for (outcome,) in await _ALL_AT_ONCE.write(_as_json(rows))]
    except IntegrityError as error:
        return [error] if len(stamps) == 1 else [(await _commit_all([one]))[0] for one in stamps]


def _commit_on_sqlite(stamps: list[_Stamp]) -> list[str | IntegrityError]:
    rows = list(map(_rows, stamps))
    with transaction.atomic():
        return [_commit_in_steps(*three) for three in rows]


def _commit_in_steps(device: list[Any], token: list[Any], event: list[Any]) -> str:
    if not _ADVANCE.change(token[0], *device):
        return "lost"
    _ADD_TOKEN.change(*token)
    _ADD_EVENT.change(*event)
    return "won"


def _rows(stamp: _Stamp) -> tuple[list[Any], list[Any], list[Any]]:
    """In the order of `_DEVICE`, `_TOKEN` and `_EVENT`."""
    work, key_id, event, now = stamp
    after, token, keys = work.after, cast(TokenRecord, work.token), cast(SigningKeys, work.signing)
    counters = after.version, after.protocol_time, after.claimed, after.stamp_minute
    sealed = request_keys.seal(keys.request_key, keys.key_id, after.id)
    time = datetime.fromtimestamp(now, UTC)
    return (
        [*counters, after.stamps_in_minute, now],
        [after.id.hex, key_id, *token, keys.key_id, sealed, code_in(token.permissions), False],
        [thread_database().ops.adapt_datetimefield_value(time), *event, event.tag(time)],
    )


def _as_text(value: bytes | datetime) -> str:
    return f"\\x{value.hex()}" if isinstance(value, bytes) else value.isoformat()


_as_json = json.JSONEncoder(ensure_ascii=False, check_circular=False, default=_as_text).encode
_COMMITS = Lane("stamps", 1, MESSAGE_SECONDS)
_commit = Together(_commit_all)
