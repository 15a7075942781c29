"""Committing a STAMP that succeeds: the counter, the token's hashes and the audit event, together.

A STAMP's parameters are 1 to 8 for the device, 9 to 17 for the token, and the rest for the event.
"""

from datetime import UTC, datetime

from django.db import transaction

from protocol.server.records import ClientRecord, TokenRecord
from registry.database.statements import Statement, thread_database
from registry.events.writing import Entry
from registry.store.locks import DeviceLocked

_ADVANCE = """
    UPDATE registry_client SET
        version = $3::bigint, protocol_time = $4::bigint, claimed = $5::boolean,
        stamp_minute = $6::bigint, stamps_in_minute = $7::int, last_contact_at = $8::float8"""
_UNCHANGED = "id = $1::uuid AND version = $2::bigint"
_TOKEN_TYPES = "uuid bigint bytea bytea bigint bytea bigint float8 float8".split()  # noqa: SIM905
_EVENT_TYPES = ["timestamptz"] + ["text"] * len(Entry._fields) + ["bytea"]


def _parameters(types: list[str], first: int) -> str:
    return ", ".join(f"${number}::{type_}" for number, type_ in enumerate(types, first))


def _add_token(first: int) -> str:
    return f"""
        INSERT INTO registry_token (client_id, key_id, token_hash, preview_hash, protocol_time,
                                    permissions, epoch, issued_at, expires_at, revoked)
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
         event AS ({_add_event(18)} FROM advanced)
    SELECT CASE WHEN EXISTS (SELECT FROM advanced) THEN 'done'
                WHEN EXISTS (SELECT FROM registry_client WHERE {_UNCHANGED}) THEN 'locked' END
""")  # noqa: S608


def commit_stamp(
    after: ClientRecord, record: TokenRecord, key_id: int, event: Entry, now: float
) -> bool:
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
    token = (after.id.hex, key_id, *record)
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
