"""Committing a STAMP: the counter, the token's hashes and the audit event, together."""

from datetime import UTC, datetime

from django.db import transaction

from protocol.server.store import Commit
from protocol.transparency.leaves import content_of
from registry.audit.events import Entry
from registry.audit.keys import event_tag
from registry.store.statements import Statement, thread_database

_ADVANCE = """
    UPDATE registry_client SET
        version = $3::bigint, protocol_time = $4::bigint, claimed = $5::boolean,
        stamp_minute = $6::bigint, stamps_in_minute = $7::int, last_contact_at = $8::float8,
        last_refusal = COALESCE($9::int, last_refusal),
        last_refusal_at = CASE WHEN $9::int IS NULL THEN last_refusal_at ELSE $8::float8 END
    WHERE id = $1::uuid AND version = $2::bigint
    RETURNING version
"""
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


# PostgreSQL does all three in one round trip. The inserts happen only if the update found its row.
_ALL_AT_ONCE = Statement(f"""
    WITH advanced AS ({_ADVANCE}),
         token AS ({_add_token(10)} FROM advanced WHERE $9::int IS NULL),
         event AS ({_add_event(19)} FROM advanced)
    SELECT version FROM advanced
""")  # noqa: S608
_ADVANCE_ALONE = Statement(_ADVANCE)
_TOKEN_ALONE = Statement(_add_token(1))
_EVENT_ALONE = Statement(_add_event(1))
_NO_TOKEN = (None,) * len(_TOKEN_TYPES)


def commit_stamp(work: Commit, key_id: int, event: Entry, now: float) -> bool:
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
    row = (*event, event_tag(content_of(time, event)))
    database = thread_database()
    if database.vendor == "postgresql":
        return bool(_ALL_AT_ONCE.run(*advance, *token, time.isoformat(), *row))
    with transaction.atomic():
        if not _ADVANCE_ALONE.run(*advance):
            return False
        if work.token:
            _TOKEN_ALONE.run(*token)
        _EVENT_ALONE.run(database.ops.adapt_datetimefield_value(time), *row)
    return True
