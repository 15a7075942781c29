"""Committing a STAMP that succeeds: the counter, the token's hashes and the audit event, together.

A STAMP's parameters are 1 to 8 for the device, 9 to 20 for the token, and the rest for the event.
"""

from datetime import UTC, datetime
from typing import cast

from django.db import transaction

from protocol.permissions import code_in
from protocol.server.records import SigningKeys, TokenRecord
from protocol.server.store import Commit
from registry.database.statements import Statement, thread_database
from registry.events.writing import Entry
from registry.keys import request_keys
from registry.store.locks import DeviceLocked

_ADVANCE = """
    UPDATE registry_client SET
        version = $3::bigint, protocol_time = $4::bigint, claimed = $5::boolean,
        stamp_minute = $6::bigint, stamps_in_minute = $7::int, last_contact_at = $8::float8"""
_UNCHANGED = "id = $1::uuid AND version = $2::bigint"
_TOKEN_COLUMNS = {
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
}
_TOKEN_TYPES = list(_TOKEN_COLUMNS.values())
_EVENT_TYPES = ["timestamptz"] + ["text"] * len(Entry._fields) + ["bytea"]


def _parameters(types: list[str], first: int) -> str:
    return ", ".join(f"${number}::{type_}" for number, type_ in enumerate(types, first))


def _add_token(first: int) -> str:
    return f"""
        INSERT INTO registry_token ({", ".join(_TOKEN_COLUMNS)}, revoked)
        SELECT {_parameters(_TOKEN_TYPES, first)}, FALSE"""


def _add_event(first: int) -> str:
    columns = ", ".join([*Entry._fields, "tag"])
    return f"INSERT INTO registry_event (time, {columns}) SELECT {_parameters(_EVENT_TYPES, first)}"


_ADVANCE_ALONE = Statement(f"{_ADVANCE} WHERE {_UNCHANGED}")
_TOKEN_ALONE = Statement(_add_token(1))
_EVENT_ALONE = Statement(_add_event(1))
# PostgreSQL does all three in one round trip. The inserts happen only if the update found its row.
# If it did not, yet the row is unchanged, someone holds its lock.
_ALL_THREE = Statement(f"""
    WITH advanced AS ({_ADVANCE} WHERE id = (
             SELECT id FROM registry_client WHERE {_UNCHANGED} FOR NO KEY UPDATE SKIP LOCKED
         ) RETURNING version),
         token AS ({_add_token(9)} FROM advanced),
         event AS ({_add_event(21)} FROM advanced)
    SELECT CASE WHEN EXISTS (SELECT FROM advanced) THEN 'done'
                WHEN EXISTS (SELECT FROM registry_client WHERE {_UNCHANGED}) THEN 'locked' END
""")  # noqa: S608


def commit_stamp(work: Commit, key_id: int, event: Entry, now: float) -> bool:
    after, record, signing = (
        work.after,
        cast(TokenRecord, work.token),
        cast(SigningKeys, work.signing),
    )
    advance = (
        after.id.hex,
        after.version - 1,
        after.version,
        after.protocol_time,
        after.claimed,
        after.stamp_minute,
        after.stamps_in_minute,
        now,
    )
    sealed = request_keys.seal(signing.request_key, signing.key_id, after.id)
    token = (after.id.hex, key_id, *record, signing.key_id, sealed, code_in(record.permissions))
    time = datetime.fromtimestamp(now, UTC)
    database = thread_database()
    event_row = (database.ops.adapt_datetimefield_value(time), *event, event.tag(time))
    if database.vendor == "postgresql":
        ((outcome,),) = _ALL_THREE.run(*advance, *token, *event_row)
        if outcome == "locked":
            raise DeviceLocked("the device is locked")
        return bool(outcome)
    with transaction.atomic():
        if not _ADVANCE_ALONE.change(*advance):
            return False
        _TOKEN_ALONE.change(*token)
        _EVENT_ALONE.change(*event_row)
    return True
