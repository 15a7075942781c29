"""The check of a signed request."""

from dataclasses import dataclass, field
from typing import Any

from protocol.errors import NotAuthentic
from protocol.machine import Machine
from protocol.server.check import Status, Verdict, cause_of_death
from protocol.server.records import SigningFacts
from protocol.server.scopes import scopes_of
from protocol.server.standing import RULES
from protocol.server.store import FindSigningToken, SigningStore, SpendNonce, Steps, Work
from protocol.signatures.keys import answer_key
from protocol.signatures.requests import MAX_AGE_ERROR, SignedRequest


@dataclass(slots=True)
class SignedVerdict:
    verdict: Verdict
    #: For a good request that asked for a signed answer.
    answer_key: bytes | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.verdict.active


def signed_machine(request: SignedRequest, now: float) -> Machine[Work[Any], SignedVerdict]:
    """Transmits work for a store until it has the verdict."""
    return Machine(_steps(request, now))


def check_signed(store: SigningStore, request: SignedRequest, now: float) -> SignedVerdict:
    """Run `signed_machine` against a blocking store."""
    return signed_machine(request, now).run(lambda work: work.do(store))


def _steps(request: SignedRequest, now: float) -> Steps[SignedVerdict]:
    facts = yield from FindSigningToken(request.key_id)
    if facts is None:
        return SignedVerdict(Verdict(Status.UNKNOWN))
    token, client_id = facts.token, facts.client_id
    if fault := _fault(request, facts, now):
        return SignedVerdict(Verdict(fault, client_id))
    # Only now, so that nobody without the key can spend a nonce, or make the store write.
    fresh_until = token.issued_at + request.age + MAX_AGE_ERROR
    if not (yield from SpendNonce(request.key_id, request.nonce, request.age, fresh_until)):
        return SignedVerdict(Verdict(Status.REPLAYED, client_id))
    scopes = yield from scopes_of(client_id, facts.permissions, token.code_scopes)
    verdict = Verdict(Status.ACTIVE, client_id, scopes or (), token.issued_at, token.expires_at)
    key = answer_key(facts.request_key, request.nonce) if request.mutual else None
    return SignedVerdict(verdict, key)


def _fault(request: SignedRequest, facts: SigningFacts, now: float) -> Status | None:
    try:
        request.verify(facts.request_key)
    except NotAuthentic:
        return Status.BAD_SIGNATURE
    if not RULES.live(facts.token, now):
        return cause_of_death(facts.token)
    # The second holds even when this clock has been set back.
    is_forgotten = facts.forgotten_age is not None and request.age <= facts.forgotten_age
    if not request.is_fresh(now - facts.token.issued_at) or is_forgotten:
        return Status.STALE
    return None
