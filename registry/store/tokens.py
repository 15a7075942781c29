"""The one query behind a token check. Nothing is cached, so a revocation holds at once."""

from typing import NamedTuple

from protocol.server.records import Scopes, State, TokenFacts
from protocol.server.store import FindToken, ResolveScopes
from registry.store import resolvers
from registry.store.reads import code_scopes_sql, scopes_from
from registry.store.statements import Statement

_TOKEN_AND_SERVICE = Statement(f"""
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
_STATES = {state.value: state for state in State}


class ServiceRow(NamedTuple):
    name: str
    secret_hash: bytes
    old_secret_hash: bytes | None
    old_secret_expires_at: float | None


class DatabaseTokenStore:
    """Make one for each check. Its query also fetches the service that asks, if one does."""

    __slots__ = ("_service_id", "audited_name", "has_read", "service")

    def __init__(self, service_id: str | None = None) -> None:
        self._service_id = service_id
        self.has_read = False
        self.service: ServiceRow | None = None
        #: The device's name, if its policy demands an event for every use.
        self.audited_name: str | None = None

    def find_token(self, work: FindToken) -> TokenFacts | None:
        row = _TOKEN_AND_SERVICE.read(work.token_hash, work.code, self._service_id)
        self.has_read = True
        if row is None:
            return None
        if row[0] is not None:
            self.service = ServiceRow(*row[:4])
        issued_at, expires_at, revoked, epoch, state, client_epoch, scopes, name = row[4:]
        if state is None:
            return None
        self.audited_name = name
        return TokenFacts(
            issued_at,
            expires_at,
            bool(revoked),
            epoch,
            _STATES[state],
            client_epoch,
            scopes_from(scopes),
        )

    def resolve_scopes(self, work: ResolveScopes) -> Scopes | None:
        return resolvers.resolve_scopes(work)
