"""An audit event as a leaf of the tree. Signed roots rest on these bytes, so they never change."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from json.encoder import encode_basestring_ascii as quote
from typing import Any

from protocol.encoding import from_base64url
from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PublicKey
from protocol.messages import Deregister, Reenroll, Register, parse_request
from protocol.suites import suite_by_name
from protocol.transparency.partial import member, parse_object

MAX_LEAF_SIZE = 16 * 1024 * 1024
#: The most events that one recovery lists as not written by Quath.
MAX_DOUBTFUL = 1000
#: What an event holds beside its number and time, in the order that `content_of` takes.
FIELDS = (
    "action", "outcome", "actor_kind", "actor_id", "actor_name", "subject_kind", "subject_id",
    "subject_name", "request_id", "source", "reason", "details",
)  # fmt: skip

_CONTENT = (
    '"time":%s,"action":%s,"outcome":%s,"actor":{"kind":%s,"id":%s,"name":%s},'
    '"subject":{"kind":%s,"id":%s,"name":%s},"request_id":%s,"source":%s,"reason":%s,"details":%s}'
)
_START = b'{"version":1,'
_ACTIONS = {
    Register: "client.register",
    Reenroll: "client.reenroll",
    Deregister: "client.deregister",
}


def content_of(time: datetime | str, fields: Sequence[str]) -> bytes:
    """All of a leaf that is known before the database numbers it. `details` is JSON text.

    A time as text is UTC, in the form 2027-03-31T12:00:00.000000.
    """
    details = fields[-1]
    if not (details.startswith("{") and details.isascii() and details.isprintable()):
        details = quote(details)  # Even a damaged row must stay on one line.
    if not isinstance(time, str):
        time = time.astimezone(UTC).isoformat(timespec="microseconds")[:-6]
    return (_CONTENT % (quote(time + "Z"), *map(quote, fields[:-1]), details)).encode()


def leaf_of(number: int, content: bytes) -> bytes:
    return b'%b"id":%d,%b' % (_START, number, content)


def number_of(leaf: bytes) -> int | None:
    match = re.match(rb'\{"version":1,"id":(-?\d{1,19}),', leaf)
    return int(match[1]) if match else None


def doubted_by(leaf: bytes) -> list[int] | None:
    """If this leaf tells of a recovery, the events that were sealed as they were found."""
    if b'Z","action":"audit.recover",' not in leaf[:100]:
        return None
    details = member(parse_object(leaf, "the event"), "details", dict)
    return [number for number in member(details, "doubtful_events", list) if type(number) is int]


def verify_evidence(leaf: bytes) -> PublicKey | None:
    """The key that signed the administrator's message in this leaf, if it holds one."""
    if not leaf.startswith(_START):
        if version := re.match(rb'\{"version":(\d{1,9}),', leaf):
            raise Malformed(f"its version is {int(version[1])}: use a newer quath-audit")
        return None
    if b'"evidence":' not in leaf:  # Parsing every leaf would triple the time.
        return None
    event = parse_object(leaf, "the event")
    details = member(event, "details", dict)
    return _verify(event, details) if "evidence" in details else None


def _verify(event: dict[str, Any], details: dict[str, Any]) -> PublicKey:
    evidence = member(details, "evidence", dict)
    key = PublicKey(
        suite_by_name(member(evidence, "administrator_suite", str)),
        from_base64url(member(evidence, "administrator_key", str)),
    )
    suite = suite_by_name(member(details, "suite", str))
    request = parse_request(suite, from_base64url(member(evidence, "message", str)))
    if isinstance(request, Register | Reenroll):
        request.verify_proof()
        request.verify_approval(key)
        signer, fingerprint = request.administrator_id, request.public_key.fingerprint.hex()
    elif isinstance(request, Deregister):
        request.verify(key)
        signer, fingerprint = request.signer_id, None
    else:
        raise Malformed("its evidence is not a message that an administrator signs")
    signed = (_ACTIONS[type(request)], str(signer), str(request.client_id), fingerprint)
    actor, subject = member(event, "actor", dict), member(event, "subject", dict)
    if signed != (
        event.get("action"),
        actor.get("id"),
        subject.get("id"),
        details.get("fingerprint"),
    ):
        raise NotAuthentic("its signed message names another action, administrator, device or key")
    return key
