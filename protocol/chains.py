"""Server-key chains: how a device gets from the key that it pinned to the current one."""

import hmac
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PrivateKey, PublicKey, Role
from protocol.suites import Suite, suite_by_name

# Room for 250 rotations of the largest suite, and 1,600 of ML-DSA-87.
MAX_CHAIN_SIZE = 16 * 1024 * 1024
_MAX_VALUES = 20_000


@dataclass(frozen=True, slots=True)
class Link:
    key: PublicKey
    endorsement: bytes | None = field(default=None, repr=False)


def endorse(previous: PrivateKey, key: PublicKey) -> Link:
    return Link(key, previous.sign(key.raw, key.suite, Role.ENDORSEMENT))


def chain_document(chain: Sequence[Link]) -> dict[str, list[dict[str, str]]]:
    """The JSON value of a chain. The first key is trusted by its pin, not by an endorsement."""
    entries: list[dict[str, str]] = []
    for link in chain:
        entry = {"suite": link.key.suite.name, "public_key": to_base64url(link.key.raw)}
        if entries and link.endorsement is not None:
            entry["endorsement"] = to_base64url(link.endorsement)
        entries.append(entry)
    return {"chain": entries}


def parse_chain(document: bytes) -> list[Link]:
    return parse_with_chain(document)[0]


def parse_with_chain(document: bytes) -> tuple[list[Link], dict[str, object]]:
    """The chain of a JSON object, and all of that object's members."""
    if len(document) > MAX_CHAIN_SIZE:
        raise Malformed(f"the server-key chain is longer than {MAX_CHAIN_SIZE} bytes")
    # The document is unsigned, and many tiny values would cost a small device all its memory.
    if sum(map(document.count, (b",", b"[", b"{"))) > _MAX_VALUES:
        raise Malformed("the server-key chain has too many entries")
    try:
        members = json.loads(document)
        entries = members["chain"]
    except (ValueError, TypeError, KeyError, RecursionError):
        raise Malformed("the server-key chain is not JSON with a `chain`") from None
    if not isinstance(entries, list) or not entries:
        raise Malformed("the server-key chain is not a list of keys")
    return [_parse_link(entry) for entry in entries], members


def _parse_link(entry: object) -> Link:
    match entry:
        case {"suite": str(name), "public_key": str(raw), **rest}:
            key = PublicKey(suite_by_name(name), from_base64url(raw))
            endorsement = rest.get("endorsement")
            return Link(key, from_base64url(endorsement) if isinstance(endorsement, str) else None)
    raise Malformed("an entry of the server-key chain lacks its suite or public key")


def verify_chain(chain: Sequence[Link], pin: bytes, suite: Suite) -> PublicKey:
    """The key of `suite` that the pinned key leads to."""
    if not chain or not hmac.compare_digest(chain[0].key.fingerprint, pin):
        raise NotAuthentic("the server-key chain does not start at the pinned key")
    if chain[-1].key.suite is not suite:
        raise NotAuthentic(f"the server-key chain does not end at a key of {suite.name}")
    if any(link.key.suite is not chain[0].key.suite for link in chain[:-1]):
        raise NotAuthentic("the server-key chain changes suite before its last link")
    for previous, link in pairwise(chain):
        previous.key.verify(link.endorsement or b"", link.key.raw, link.key.suite, Role.ENDORSEMENT)
    return chain[-1].key
