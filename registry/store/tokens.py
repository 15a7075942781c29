"""The one query behind a token check. Nothing is cached, so a revocation holds at once."""

from typing import NamedTuple

from protocol.server.records import Scopes, State, TokenFacts
from protocol.server.store import ResolveScopes
from registry.database.lanes import Lane, Together
from registry.database.lookups import LOOKUP_SECONDS, Lookup
from registry.events.writing import Entry
from registry.models import Event
from registry.store import resolvers
from registry.store.reads import code_scopes_sql, scopes_from

_STATES = {state.value: state for state in State}
_BY_HASH = Lookup(
    {"token_hash": "bytea", "code": "text", "service_id": "uuid"},
    f"""
    SELECT s.name, s.secret_hash, s.old_secret_hash, s.old_secret_expires_at,
           t.issued_at, t.expires_at, t.revoked, t.epoch, c.state, c.token_epoch,
           {code_scopes_sql("asked.code")},
           CASE WHEN g.audit_every_use THEN c.name END
    FROM {{asked}}
    LEFT JOIN registry_service s ON s.id = asked.service_id AND s.is_active
    LEFT JOIN registry_token t ON t.token_hash = asked.token_hash
    LEFT JOIN registry_client c ON c.id = t.client_id
    LEFT JOIN registry_group g ON g.id = c.group_id
    """,  # noqa: S608
)
# A check that needs neither never leaves the event loop, and so cannot wait behind one that does.
_WRITES = Lane("uses", 2, LOOKUP_SECONDS)
_RESOLVERS = Lane("resolvers", 2, LOOKUP_SECONDS)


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


async def look_up(token_hash: bytes, code: str | None, service_id: bytes | None) -> Found:
    """`service_id` is that of the service that asks, if one does."""
    row = await _BY_HASH((token_hash, code.encode() if code else None, service_id))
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


async def resolve_scopes(work: ResolveScopes) -> Scopes | None:
    return await _RESOLVERS.run(resolvers.resolve_scopes, work)


def _insert(uses: list[Entry]) -> list[Event]:
    return Event.objects.bulk_create([use.event() for use in uses])


#: Commits the event of one use.
record_use = Together[Entry, Event](lambda uses: _WRITES.run(_insert, uses))
