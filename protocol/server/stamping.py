"""STAMP. Reasons are tried in the protocol's order."""

from collections.abc import Collection
from functools import partial

from protocol import kem
from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PublicKey
from protocol.messages import Stamp
from protocol.permissions import code_in
from protocol.refusals import Reason
from protocol.server.decisions import (
    Attempt,
    Decision,
    SignedByPreviousKey,
    current_period,
    is_signed_by,
    refusal_of,
    unknown_signer,
)
from protocol.server.records import MAX_PROTOCOL_TIME, ClientRecord, SigningKeys, TokenRecord
from protocol.server.scopes import scopes_of
from protocol.server.standing import bar_to_own_request, must_cycle
from protocol.server.store import Commit, FindStampFacts, NoteRefusal
from protocol.signatures.keys import key_id, request_key
from protocol.suites import Suite
from protocol.tokens import PROTOCOL_VERSION


def stamp(request: Stamp, now: float, enabled: Collection[Suite]) -> Attempt:
    suite, preview = request.suite, request.preview
    preview_hash = suite.hash(bytes(preview))

    # 1. The device's current key signed it.
    code = code_in(preview.permissions)
    facts = yield from FindStampFacts(preview.client_id, preview_hash, code, preview.protocol_time)
    if facts is None:
        raise unknown_signer()
    client = facts.client
    try:
        _verify(request, client.key)
    except NotAuthentic as failure:
        if not facts.preview_seen and is_signed_by(client.previous_key, partial(_verify, request)):
            raise SignedByPreviousKey(client, failure) from None
        raise

    # 2. It carries the current time. Any other time changes nothing, so a replay is harmless.
    if preview.protocol_time != client.protocol_time:
        yield from NoteRefusal(request, Reason.WRONG_TIME, client, facts.preview_seen)
        return refusal_of(request, Reason.WRONG_TIME, client.protocol_time)

    # 3. The device and its key are in good standing.
    if reason := bar_to_own_request(client, now):
        return (yield from _use_time_and_refuse(request, client, reason))
    if must_cycle(client, now):
        wanted = client.wanted_suite if client.wanted_suite in enabled else None
        return (yield from _use_time_and_refuse(request, client, Reason.CYCLE_REQUIRED, wanted))

    # 4. The fields are sound.
    if preview.protocol != PROTOCOL_VERSION or preview.suite_id != suite.id or facts.preview_seen:
        return (yield from _use_time_and_refuse(request, client, Reason.BAD_FIELD))
    try:
        ciphertext, shared_secret = kem.encapsulate(suite, request.encapsulation_key)
    except Malformed:
        return (yield from _use_time_and_refuse(request, client, Reason.BAD_FIELD))

    # 5. The device may have these permissions, and another token this minute.
    if (yield from scopes_of(client.id, preview.permissions, facts.code_scopes)) is None:
        return (yield from _use_time_and_refuse(request, client, Reason.PERMISSION_DENIED))
    minute = current_period(now, 60, client.stamp_minute)
    stamps = client.stamps_in_minute if minute == client.stamp_minute else 0
    if stamps >= client.policy.stamps_per_minute:
        return (yield from _use_time_and_refuse(request, client, Reason.TOO_FAST))

    # 6. The shared secret becomes the payload, and only hashes are kept.
    final = preview.finalize(shared_secret)
    lifetime = client.policy.token_lifetime
    token = TokenRecord(
        suite.hash(bytes(final)),
        preview_hash,
        preview.protocol_time,
        preview.permissions,
        client.token_epoch,
        now,
        now + lifetime,
    )
    after = client._replace(
        protocol_time=client.protocol_time + 1,
        claimed=True,
        stamp_minute=minute,
        stamps_in_minute=stamps + 1,
        version=client.version + 1,
    )
    signing = SigningKeys(key_id(final), request_key(final))
    if not (yield from Commit(request, client, after, token=token, signing=signing)):
        return None
    return Decision(request.success_body(final, ciphertext), expires_in=lifetime)


def _verify(request: Stamp, key: PublicKey) -> None:
    if key.suite is not request.suite:
        raise unknown_signer()
    request.verify(key)


def _use_time_and_refuse(
    request: Stamp, client: ClientRecord, reason: Reason, wanted_suite: Suite | None = None
) -> Attempt:
    next_time = min(client.protocol_time + 1, MAX_PROTOCOL_TIME)
    after = client._replace(protocol_time=next_time, version=client.version + 1)
    if not (yield from Commit(request, client, after, refusal=reason)):
        return None
    return refusal_of(request, reason, next_time, wanted_suite)
