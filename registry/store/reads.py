"""The one query behind each message."""

from typing import NamedTuple
from uuid import UUID

from protocol.keys import PublicKey
from protocol.server.records import (
    MAX_PROTOCOL_TIME,
    ClientRecord,
    Origin,
    Policy,
    Scopes,
    StampFacts,
    State,
)
from protocol.server.store import FindStampFacts
from protocol.suites import SUITES_BY_ID, Suite
from registry.database.bridge import wait_for
from registry.database.lookups import Lookup


def code_scopes_sql(code: str) -> str:
    """What the code in that parameter grants the device `c` now, or NULL."""
    return f"""(
        SELECT p.scopes FROM registry_permission p WHERE p.code = {code} AND (
            EXISTS (SELECT 1 FROM registry_permission_groups pg
                    WHERE pg.permission_id = p.id AND pg.group_id = c.group_id)
            OR EXISTS (SELECT 1 FROM registry_permission_clients pc
                       WHERE pc.permission_id = p.id AND pc.client_id = c.id)))"""  # noqa: S608


def scopes_from(text: str | None) -> Scopes | None:
    return None if text is None else tuple(text.split())


_ASKED = {
    "id": "uuid",
    "suite": "bigint",
    "preview_hash": "bytea",
    "code": "text",
    "time": "bigint",
}
_READ_CLIENT = Lookup(
    _ASKED,
    f"""
    SELECT c.name, c.key_id, c.suite, k.raw, c.key_origin, c.key_installed_at, c.key_share,
           previous.suite, previous.raw, c.claimed, c.state, c.protocol_time, c.reenrolments,
           c.cycle_ordered, c.wanted_suite, c.reprieved_until, c.token_epoch, c.stamp_minute,
           c.stamps_in_minute, c.version,
           EXISTS (SELECT 1 FROM registry_token t WHERE t.client_id = c.id
                   AND t.protocol_time = asked.time AND t.preview_hash = asked.preview_hash),
           {code_scopes_sql("asked.code")},
           (SELECT sk.fingerprint FROM registry_serverkey s
            JOIN registry_key sk ON sk.id = s.key_id WHERE s.suite = asked.suite AND s.current),
           g.token_lifetime, g.key_lifetime, g.first_cycle, g.cycle_grace, g.claim_window,
           g.stamps_per_minute, g.cycles_per_day, c.cycle_day, c.cycles_in_day
    FROM {{asked}}
    LEFT JOIN registry_client c ON c.id = asked.id
    LEFT JOIN registry_key k ON k.id = c.key_id
    LEFT JOIN registry_group g ON g.id = c.group_id
    LEFT JOIN registry_key previous ON previous.id = c.previous_key_id
    """,  # noqa: S608
)


class ClientRow(NamedTuple):
    """What the machine needs, and what the store then needs to commit and to sign."""

    facts: StampFacts
    name: str
    key_id: int
    server_fingerprint: str | None


def read_client(
    client_id: UUID, suite: Suite, stamp: FindStampFacts | None = None
) -> ClientRow | None:
    preview: tuple[bytes | None, ...] = (None, None, None)
    if stamp:
        time = min(stamp.protocol_time, MAX_PROTOCOL_TIME).to_bytes(8)
        preview = (stamp.preview_hash, stamp.code.encode() if stamp.code else None, time)
    row = wait_for(_READ_CLIENT((client_id.bytes, suite.id.to_bytes(8), *preview)))
    if row[0] is None:
        return None
    # fmt: off
    (
        name, key_id, key_suite, key, origin, installed_at, share, previous_suite, previous_key,
        claimed, state, protocol_time, reenrolments, cycle_ordered, wanted_suite, reprieved_until,
        token_epoch, stamp_minute, stamps_in_minute, version, preview_seen, scopes,
        server_fingerprint, token_lifetime, key_lifetime, first_cycle, grace, window, rate,
        cycles_per_day, cycle_day, cycles_in_day,
    ) = row
    # fmt: on
    client = ClientRecord(
        client_id,
        PublicKey(SUITES_BY_ID[key_suite], key),
        Origin(origin),
        installed_at,
        share,
        PublicKey(SUITES_BY_ID[previous_suite], previous_key) if previous_key else None,
        bool(claimed),
        State(state),
        protocol_time,
        reenrolments,
        bool(cycle_ordered),
        SUITES_BY_ID.get(wanted_suite),
        reprieved_until,
        token_epoch,
        stamp_minute,
        stamps_in_minute,
        version,
        Policy(
            token_lifetime, key_lifetime, bool(first_cycle), grace, window, rate, cycles_per_day
        ),
        cycle_day or 0,
        cycles_in_day or 0,
    )
    facts = StampFacts(client, bool(preview_seen), scopes_from(scopes))
    return ClientRow(facts, name, key_id, server_fingerprint)
