"""What a token check reads and writes. Nothing is cached, so a revocation holds at once."""

from typing import NamedTuple
from uuid import UUID

from protocol.server.records import Scopes, SigningFacts, State, TokenFacts
from protocol.server.store import ResolveScopes
from registry.database.lanes import Lane, Together
from registry.database.links import LINK_SECONDS
from registry.database.lookups import Lookup
from registry.database.statements import Row
from registry.events.writing import Entry
from registry.keys import request_keys
from registry.models import Event
from registry.store import resolvers
from registry.store.reads import code_scopes_sql, scopes_from

_STATES = {state.value: state for state in State}


def _query(token: str, code: str, more_columns: str = "") -> str:
    return f"""
        SELECT s.name, s.secret_hash, s.old_secret_hash, s.old_secret_expires_at, s.hosts,
               t.issued_at, t.expires_at, t.revoked, t.epoch, c.state, c.token_epoch,
               {code_scopes_sql(code)}, g.require_signed,
               CASE WHEN g.audit_every_use THEN c.name END {more_columns}
        FROM {{asked}}
        LEFT JOIN registry_service s ON s.id = asked.service_id AND s.is_active
        LEFT JOIN registry_token t ON {token}
        LEFT JOIN registry_client c ON c.id = t.client_id
        LEFT JOIN registry_group g ON g.id = c.group_id
    """  # noqa: S608


_BY_HASH = Lookup(
    {"token_hash": "bytea", "code": "text", "service_id": "uuid"},
    _query("t.token_hash = asked.token_hash", "asked.code"),
)
_BY_KEY_ID = Lookup(
    {"key_id": "bytea", "service_id": "uuid"},
    _query(
        "t.request_key_id = asked.key_id",
        "t.code",
        ", t.id, t.client_id, t.permissions, t.request_key, t.forgotten_age",
    ),
)
# A check that needs neither never leaves the event loop, and so cannot wait behind one that does.
WRITES = Lane("uses", 3, LINK_SECONDS)
RESOLVERS = Lane("resolvers", 2, LINK_SECONDS)


class ServiceRow(NamedTuple):
    name: str
    secret_hash: bytes
    old_secret_hash: bytes | None
    old_secret_expires_at: float | None
    hosts: str


class Found(NamedTuple):
    service: ServiceRow | None
    token: TokenFacts | None = None
    #: The device's name, if its policy demands an event for every use.
    audited_name: str | None = None
    signing: SigningFacts | None = None
    token_id: int = 0


async def look_up(token_hash: bytes, code: str | None, service_id: bytes | None) -> Found:
    """`service_id` is that of the service that asks, if one does."""
    return _found(await _BY_HASH((token_hash, code.encode() if code else None, service_id)))


async def look_up_signer(key_id: bytes, service_id: bytes | None) -> Found:
    await RESOLVERS.run_if_it_reads(request_keys.cipher)
    row = await _BY_KEY_ID((key_id, service_id))
    service, token, name, *_ = _found(row)
    if token is None:
        return Found(service)
    token_id, client, permissions, sealed, forgotten_age = row[14:]
    client_id = UUID(client) if isinstance(client, str) else client
    if (key := request_keys.unseal(sealed, key_id, client_id)) is None:
        return Found(service)
    signing = SigningFacts(token, client_id, permissions, key, forgotten_age)
    return Found(service, token, name, signing, token_id)


def _found(row: Row) -> Found:
    service = None if row[0] is None else ServiceRow._make(row[:5])
    issued_at, expires_at, revoked, epoch, state, client_epoch, scopes, strict, name = row[5:14]
    if state is None:
        return Found(service)
    facts = TokenFacts(
        issued_at,
        expires_at,
        bool(revoked),
        epoch,
        _STATES[state],
        client_epoch,
        scopes_from(scopes),
        bool(strict),
    )
    return Found(service, facts, name)


async def resolve_scopes(work: ResolveScopes) -> Scopes | None:
    return await RESOLVERS.run(resolvers.resolve_scopes, work)


def _insert(uses: list[Entry]) -> list[Event]:
    return Event.objects.bulk_create([use.event() for use in uses])


#: Commits the event of one use.
record_use = Together[Entry, Event](lambda uses: WRITES.run(_insert, uses))
