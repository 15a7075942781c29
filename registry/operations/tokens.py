"""Checking a token, and its revocation by whoever holds it."""

import hashlib
import hmac
import re
import time
from typing import Any, cast

from django.db import transaction

from protocol.errors import Malformed
from protocol.machine import Machine
from protocol.server.check import Verdict, check_machine, token_hash
from protocol.server.store import FindToken, ResolveScopes, Work
from protocol.tokens import Token as BearerToken
from registry.events.actions import Action
from registry.events.actors import Actor, Kind
from registry.events.origins import RequestOrigin
from registry.events.tallies import tallies
from registry.events.writing import Subject, entry, record, subject_of
from registry.models import Token
from registry.store.tokens import Found, ServiceRow, look_up, record_use, resolve_scopes

GATE = "gate"
_SLOW_LOOKUP_SECONDS = 0.1
_SERVICE_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def hash_service_secret(secret: str) -> bytes:
    """A fast hash is enough: the secret is 32 random bytes, not a password."""
    return hashlib.sha3_256(secret.encode()).digest()


async def introspect(
    text: str, service_id: str, secret: str, origin: RequestOrigin
) -> Verdict | None:
    """None if the service's credentials are wrong."""
    known_form = _SERVICE_ID.fullmatch(service_id)
    service = bytes.fromhex(service_id.replace("-", "")) if known_form else None
    verdict, found = await _check(text, service)
    if found.service is None or not _is_secret_of(found.service, secret):
        tallies.count_rejection(origin.source, "introspect", "bad_credentials")
        return None
    caller = Actor(Kind.SERVICE, service_id, found.service.name, origin)
    await _note_use(found, verdict, caller, "introspect", str(verdict.status))
    return verdict


async def pass_gate(text: str, required: list[str], origin: RequestOrigin) -> tuple[Verdict, bool]:
    """The verdict, and whether the token is good for all the required scopes."""
    verdict, found = await _check(text, None)
    allowed = verdict.active and all(scope in verdict.scopes for scope in required)
    outcome = "insufficient_scope" if verdict.active and not allowed else str(verdict.status)
    await _note_use(found, verdict, Actor(Kind.SERVICE, GATE, GATE, origin), GATE, outcome)
    return verdict, allowed


def revoke_as_holder(text: str, origin: RequestOrigin) -> None:
    try:
        digest = token_hash(BearerToken.from_text(text))
    except Malformed:
        digest = b""
    unrevoked = Token.objects.filter(token_hash=digest, revoked=False)
    token = unrevoked.select_related("client").first()
    if token is None:
        tallies.count_rejection(origin.source, "revoke", "unknown")
        return
    with transaction.atomic():
        if unrevoked.update(revoked=True):
            subject = subject_of(token.client)
            holder = Actor(Kind.CLIENT, subject.id, subject.name, origin)
            record(Action.TOKEN_REVOKE, holder, subject, {"token": token.pk})


async def _check(text: str, service_id: bytes | None) -> tuple[Verdict, Found]:
    """Drives the protocol's own machine."""
    started = time.time()
    machine, work = _start_check(text, started)
    # Junk needs no lookup, but the service's credentials do.
    digest, code = (work.token_hash, work.code) if work else (b"", None)
    found = await look_up(digest, code, service_id)
    if (now := time.time()) - started > _SLOW_LOOKUP_SECONDS:
        # The token may have expired while the database kept us waiting.
        machine, work = _start_check(text, now)
    if work:
        machine.recv(found.token)
    while (verdict := machine.poll_result()) is None:
        machine.recv(await resolve_scopes(cast(ResolveScopes, machine.poll_transmit())))
    return verdict, found


def _start_check(text: str, now: float) -> tuple[Machine[Work[Any], Verdict], FindToken | None]:
    machine = check_machine(now)
    machine.recv(text)
    return machine, cast("FindToken | None", machine.poll_transmit())


def _is_secret_of(service: ServiceRow, secret: str) -> bool:
    digest = hash_service_secret(secret)
    if hmac.compare_digest(digest, service.secret_hash):
        return True
    overlapping = time.time() < (service.old_secret_expires_at or 0)
    return overlapping and hmac.compare_digest(digest, service.old_secret_hash or b"")


async def _note_use(
    found: Found, verdict: Verdict, caller: Actor, route: str, outcome: str
) -> None:
    if verdict.client_id is None:
        tallies.count_rejection(caller.origin.source, route, outcome)
        return
    client_id = str(verdict.client_id)
    # A dead token is no use of anything, and whoever found one could fill the disk with events.
    if found.audited_name is not None and (verdict.active or route != GATE):
        subject = Subject(Kind.CLIENT, client_id, found.audited_name)
        details = {"scopes": verdict.scopes}
        await record_use(entry(Action.TOKEN_CHECK, caller, subject, details, outcome=outcome))
    tallies.count_check(client_id, caller.id, outcome)


async def probe() -> None:
    """Raises unless a check could be answered now."""
    await look_up(b"", None, None)
