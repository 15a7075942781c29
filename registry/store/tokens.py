"""The one query behind token checks. Nothing is cached, so a revocation holds at once.

Checks that wait together share a query, which always starts after the last of them arrived.
"""

from collections.abc import Generator, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

from protocol.server.records import State, TokenFacts
from registry.store.reads import code_scopes_sql, scopes_from
from registry.store.statements import Row, Statement, thread_database

T = TypeVar("T")

MAX_LOOKUPS = 32
_STATES = {state.value: state for state in State}


class Lookup(NamedTuple):
    token_hash: bytes
    code: str | None
    #: Of the service that asks, if one does, in hexadecimal.
    service_id: str | None


class ServiceRow(NamedTuple):
    name: str
    secret_hash: bytes
    old_secret_hash: bytes | None
    old_secret_expires_at: float | None


class Found(NamedTuple):
    service: ServiceRow | None
    token: TokenFacts | None
    #: The device's name, if its policy demands an event for every use.
    audited_name: str | None


#: Work that pauses once, for its lookup.
Checking = Generator[Lookup, Found, T]


def look_up(lookups: Sequence[Lookup]) -> list[Found]:
    """At most `MAX_LOOKUPS`."""
    if len(lookups) < 2 or thread_database().vendor != "postgresql":
        return [_found(_ONE.read(*lookup)[0]) for lookup in lookups]
    rows = _several(len(lookups)).read(*[value for lookup in lookups for value in lookup])
    by_position = {row[-1]: row for row in rows}
    return [_found(by_position[position]) for position in range(len(lookups))]


def run_alone(checking: Checking[T]) -> T:
    try:
        checking.send(look_up([next(checking)])[0])
    except StopIteration as done:
        result: T = done.value
        return result
    raise RuntimeError("a check has one lookup")


def _select(token_hash: str, code: str, service_id: str) -> str:
    return f"""
        SELECT s.name, s.secret_hash, s.old_secret_hash, s.old_secret_expires_at,
               t.issued_at, t.expires_at, t.revoked, t.epoch, c.state, c.token_epoch,
               {code_scopes_sql(code)},
               CASE WHEN g.audit_every_use THEN c.name END
        FROM (SELECT 1) AS always
        LEFT JOIN registry_service s ON s.id = {service_id} AND s.is_active
        LEFT JOIN registry_token t ON t.token_hash = {token_hash}
        LEFT JOIN registry_client c ON c.id = t.client_id
        LEFT JOIN registry_group g ON g.id = c.group_id"""  # noqa: S608


_ONE = Statement(_select("$1::bytea", "$2::text", "$3::uuid"))


@cache
def _several(count: int) -> Statement:
    values = ", ".join(
        f"({position}, ${3 * position + 1}::bytea, ${3 * position + 2}::text,"
        f" ${3 * position + 3}::uuid)"
        for position in range(count)
    )
    # LIMIT keeps the planner to index lookups, where it might hash a whole table.
    return Statement(f"""
        SELECT found.*, asked.position
        FROM (VALUES {values}) AS asked (position, token_hash, code, service_id),
        LATERAL ({_select("asked.token_hash", "asked.code", "asked.service_id")} LIMIT 1) AS found
    """)  # noqa: S608


def _found(row: Row) -> Found:
    service = None if row[0] is None else ServiceRow(*row[:4])
    issued_at, expires_at, revoked, epoch, state, client_epoch, scopes, name = row[4:12]
    if state is None:
        return Found(service, None, None)
    facts = TokenFacts(
        issued_at,
        expires_at,
        bool(revoked),
        epoch,
        _STATES[state],
        client_epoch,
        scopes_from(scopes),
    )
    return Found(service, facts, name)
