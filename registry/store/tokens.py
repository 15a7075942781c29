"""The one query behind a token check. Nothing is cached, so a revocation holds at once."""

from typing import NamedTuple

from protocol.server.records import State, TokenFacts
from registry.store.reads import code_scopes_sql, scopes_from
from registry.store.sharing import Sharing, shared_read

_STATES = {state.value: state for state in State}
_read_token = shared_read(f"""
    SELECT s.name, s.secret_hash, s.old_secret_hash, s.old_secret_expires_at,
           t.issued_at, t.expires_at, t.revoked, t.epoch, c.state, c.token_epoch,
           {code_scopes_sql("$2::text")},
           CASE WHEN g.audit_every_use THEN c.name END
    FROM (SELECT 1) AS always
    LEFT JOIN registry_service s ON s.id = $3::uuid AND s.is_active
    LEFT JOIN registry_token t ON t.token_hash = $1::bytea
    LEFT JOIN registry_client c ON c.id = t.client_id
    LEFT JOIN registry_group g ON g.id = c.group_id
""")  # noqa: S608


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


def look_up(token_hash: bytes, code: str | None, service_id: str | None) -> Sharing[Found]:
    """`service_id` is that of the service that asks, if one does, in hexadecimal."""
    row = yield _read_token, (token_hash, code, service_id)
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
