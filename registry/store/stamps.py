"""Committing a STAMP: the counter, the token's hashes and the audit event, together.

A STAMP's parameters are 1 to 9 for the device, 10 to 18 for the token, and the rest for the event.
"""

from datetime import UTC, datetime
from functools import cache

from django.db import transaction

from protocol.server.store import Commit
from registry.database.statements import Row, Statement, thread_database
from registry.events.writing import Entry
from registry.store.sharing import Sharing, as_table, flattened

_ADVANCE = """
    UPDATE registry_client SET
        version = $3::bigint, protocol_time = $4::bigint, claimed = $5::boolean,
        stamp_minute = $6::bigint, stamps_in_minute = $7::int, last_contact_at = $8::float8,
        last_refusal = COALESCE($9::int, last_refusal),
        last_refusal_at = CASE WHEN $9::int IS NULL THEN last_refusal_at ELSE $8::float8 END"""
_UNCHANGED = "id = $1::uuid AND version = $2::bigint"
_TOKEN_TYPES = "uuid bigint bytea bytea bigint bytea bigint float8 float8".split()  # noqa: SIM905
_EVENT_TYPES = ["timestamptz"] + ["text"] * len(Entry._fields) + ["bytea"]
_NO_TOKEN = (None,) * len(_TOKEN_TYPES)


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


_ADVANCE_ALONE = Statement(f"{_ADVANCE} WHERE {_UNCHANGED} RETURNING version")
_TOKEN_ALONE = Statement(_add_token(1))
_EVENT_ALONE = Statement(_add_event(1))
# PostgreSQL does all three in one round trip. The inserts happen only if the update found its row.
_ALL_THREE = Statement(f"""
    WITH advanced AS ({_ADVANCE} WHERE {_UNCHANGED} RETURNING version),
         token AS ({_add_token(10)} FROM advanced WHERE $9::int IS NULL),
         event AS ({_add_event(19)} FROM advanced)
    SELECT version FROM advanced
""")  # noqa: S608


@cache
def _all_three_for(count: int) -> Statement:
    """It passes over a device that is locked, and so can never be part of a deadlock.

    Of several STAMPs for one device, PostgreSQL updates by one and returns only that one.
    """
    won = "FROM asked JOIN advanced USING (place)"
    asked, rest = as_table(
        f"""
        free AS MATERIALIZED (SELECT asked.* FROM asked, LATERAL (
            SELECT FROM registry_client WHERE {_UNCHANGED} FOR NO KEY UPDATE SKIP LOCKED) AS held),
        advanced AS ({_ADVANCE} FROM free AS asked
            WHERE {_UNCHANGED} AND id = ANY (ARRAY(SELECT p1 FROM free)) RETURNING place),
        token AS ({_add_token(10)} {won} WHERE $9::int IS NULL),
        event AS ({_add_event(19)} {won} ORDER BY place)
        SELECT place FROM advanced""",  # noqa: S608
        count,
    )
    return Statement(f"WITH {asked}, {rest}")


def commit_stamp(work: Commit, key_id: int, event: Entry, now: float) -> Sharing[bool]:
    after = work.after
    advance = (
        after.id.hex,
        after.version - 1,
        after.version,
        after.protocol_time,
        after.claimed,
        after.stamp_minute,
        after.stamps_in_minute,
        now,
        int(work.refusal) if work.refusal else None,
    )
    token = (after.id.hex, key_id, *work.token) if work.token else _NO_TOKEN
    time = datetime.fromtimestamp(now, UTC)
    stored_time = thread_database().ops.adapt_datetimefield_value(time)
    tag = event.tag(time)
    committed: bool = yield _commit_all, (*advance, *token, stored_time, *event, tag)
    return committed


def _commit_all(stamps: list[Row]) -> list[bool]:
    if thread_database().vendor != "postgresql":
        with transaction.atomic():
            return [_commit_in_steps(stamp) for stamp in stamps]
    won = _all_three_for(len(stamps)).run(*flattened(stamps)) if len(stamps) > 1 else []
    # One that was passed over now waits for its lock, alone.
    return [(place,) in won or bool(_ALL_THREE.run(*stamp)) for place, stamp in enumerate(stamps)]


def _commit_in_steps(stamp: Row) -> bool:
    advance, token, event = stamp[:9], stamp[9:18], stamp[18:]
    if not _ADVANCE_ALONE.run(*advance):
        return False
    if token != _NO_TOKEN:
        _TOKEN_ALONE.run(*token)
    _EVENT_ALONE.run(*event)
    return True
