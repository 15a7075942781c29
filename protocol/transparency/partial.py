"""What a partial export carries beside its events: a sealed statement, and a hash for each gap.

Anyone who holds a log can prove that some subset of it is in the tree. So the server first seals
an event that says which subset it gave out, and an export must be exactly that.
"""

import json
from dataclasses import dataclass
from hashlib import sha256
from typing import Any, NamedTuple, Self

from protocol.errors import Malformed
from protocol.transparency.checkpoints import from_base64, to_base64
from protocol.transparency.merkle import HASH_SIZE, Subtree, cover

VERSION = 1
#: The actions whose details may hold a statement.
FILTERED = "audit.export"
ARCHIVED = "audit.archive"


class SelectionDigest:
    """Commits to some leaves and their positions.

    The salt is in the export and not in the log, so a full export cannot be cut down to this one.
    """

    def __init__(self, salt: bytes) -> None:
        self._hash = sha256(sha256(salt).digest())
        self.count = 0

    def add(self, position: int, digest: bytes) -> None:
        self._hash.update(position.to_bytes(8) + digest)
        self.count += 1

    def __str__(self) -> str:
        return to_base64(self._hash.digest())


@dataclass(frozen=True, slots=True)
class Header:
    """The first line of proofs.jsonl: the statement's leaf, with its RFC 6962 audit path."""

    statement: bytes
    position: int
    path: list[bytes]
    salt: bytes = b""

    def __bytes__(self) -> bytes:
        return _line(
            version=VERSION,
            statement=self.statement.decode(),
            position=self.position,
            path=[to_base64(digest) for digest in self.path],
            salt=to_base64(self.salt),
        )

    @classmethod
    def parse(cls, line: bytes) -> Self:
        fields = parse_object(line, "the proofs' first line")
        if (version := member(fields, "version", int)) != VERSION:
            raise Malformed(f"the proofs are of version {version}: use a newer quath-audit")
        return cls(
            member(fields, "statement", str).encode(errors="replace"),
            member(fields, "position", int),
            _hashes(member(fields, "path", list)),
            from_base64(member(fields, "salt", str), "salt"),
        )


class Gap(NamedTuple):
    """A later line of proofs.jsonl: leaves that are left out, as the subtrees that cover them."""

    start: int
    end: int
    hashes: list[bytes]

    def __bytes__(self) -> bytes:
        return _line(start=self.start, end=self.end, hashes=[to_base64(h) for h in self.hashes])

    @classmethod
    def parse(cls, line: bytes) -> Self:
        fields = parse_object(line, "a line of the proofs")
        start, end = member(fields, "start", int), member(fields, "end", int)
        hashes = _hashes(member(fields, "hashes", list))
        if not 0 <= start < end < 2**63 or len(hashes) != len(list(cover(start, end))):
            raise Malformed("a line of the proofs has a wrong range, or hashes that do not fit it")
        return cls(start, end, hashes)

    def subtrees(self) -> list[tuple[Subtree, bytes]]:
        return list(zip(cover(self.start, self.end), self.hashes, strict=True))


def parse_object(line: bytes, name: str) -> dict[str, Any]:
    try:
        fields = json.loads(line)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise Malformed(f"{name} is not a JSON object")
    return fields


def member(fields: dict[str, Any], name: str, kind: type) -> Any:
    if type(fields.get(name)) is not kind:
        raise Malformed(f"the member {name!r} is missing or of the wrong type")
    return fields[name]


def _hashes(texts: list[object]) -> list[bytes]:
    hashes = [from_base64(str(text), "hash") for text in texts]
    if any(len(digest) != HASH_SIZE for digest in hashes):
        raise Malformed(f"a hash in the proofs is not {HASH_SIZE} bytes")
    return hashes


def _line(**fields: object) -> bytes:
    return json.dumps(fields, separators=(",", ":")).encode() + b"\n"
