"""The token check."""

from collections.abc import Generator
from enum import StrEnum
from typing import Any, NamedTuple
from uuid import UUID

from protocol.errors import Malformed
from protocol.machine import Machine
from protocol.permissions import code_in
from protocol.server.records import Scopes, TokenFacts
from protocol.server.scopes import scopes_of
from protocol.server.standing import RULES
from protocol.server.store import FindToken, RevokeToken, TokenStore, Work
from protocol.suites import suite_by_id
from protocol.tokens import Token, open_text


class Status(StrEnum):
    """Only ACTIVE is good. The others are for the record, and are never told to a caller."""

    ACTIVE = "active"
    UNKNOWN = "unknown"
    EXPIRED = "expired"
    REVOKED = "revoked"
    #: Shown as a bearer, where only signed requests are taken.
    UNSIGNED = "unsigned"
    # Only of signed requests.
    BAD_SIGNATURE = "bad_signature"
    STALE = "stale"
    REPLAYED = "replayed"


class Verdict(NamedTuple):
    status: Status
    #: None unless the server did issue the token.
    client_id: UUID | None = None
    scopes: Scopes = ()
    issued_at: float = 0
    expires_at: float = 0

    @property
    def active(self) -> bool:
        return self.status is Status.ACTIVE

    def __bool__(self) -> bool:
        # As a plain tuple it would always be true, and `if verdict:` would let every token in.
        return self.active

    def as_of(self, later: float) -> "Verdict":
        """The token may have expired while the store did its work."""
        if self.status is Status.ACTIVE and not RULES.unexpired(self, later):
            return Verdict(Status.EXPIRED, self.client_id)
        return self


def token_hash(token: Token) -> bytes:
    return suite_by_id(token.suite_id).hash(bytes(token))


def cause_of_death(token: TokenFacts) -> Status:
    return Status.EXPIRED if RULES.unrevoked(token) else Status.REVOKED


def check_machine(now: float) -> Machine[Work[Any], Verdict]:
    """Receives a token's text, then transmits work for a store until it has the verdict."""
    return Machine(_steps(now))


def check_token(store: TokenStore, text: str, now: float) -> Verdict:
    """Run `check_machine` against a blocking store."""
    machine = check_machine(now)
    machine.recv(text)
    return machine.run(lambda work: work.do(store))


def _steps(now: float) -> Generator[Work[Any] | None, Any, Verdict]:
    try:
        data, suite_id, client_id, permissions = open_text((yield None))
        digest = suite_by_id(suite_id).hash(data)
    except Malformed:
        return Verdict(Status.UNKNOWN)
    facts: TokenFacts | None = yield FindToken(digest, code_in(permissions))
    if facts is None:
        return Verdict(Status.UNKNOWN)
    if not RULES.live(facts, now):
        return Verdict(cause_of_death(facts), client_id)
    if facts.require_signed:
        # Whoever saw it on its way here can now sign with it.
        yield from RevokeToken(digest)
        return Verdict(Status.UNSIGNED, client_id)
    scopes = yield from scopes_of(client_id, permissions, facts.code_scopes)
    return Verdict(Status.ACTIVE, client_id, scopes or (), facts.issued_at, facts.expires_at)
