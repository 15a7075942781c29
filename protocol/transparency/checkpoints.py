"""Signed tree heads: C2SP signed-note, tlog-checkpoint, and tlog-cosignature's ML-DSA-44 type."""

import base64
import re
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.mldsa import MLDSA44PrivateKey, MLDSA44PublicKey

from protocol.errors import Malformed, NotAuthentic
from protocol.transparency.merkle import HASH_SIZE

SEED_SIZE = 32
#: Room for the 16 post-quantum signatures that signed-note asks a verifier to accept, and more.
MAX_NOTE_SIZE = 256 * 1024

_ML_DSA_44 = b"\x06"
_PUBLIC_KEY_SIZE = 1312
_MAX_INTEGER = 2**63 - 1
_SIGNATURE_LINE = re.compile(r"— ([^\s+]+) (\S+)")


def to_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def from_base64(text: str, name: str) -> bytes:
    """Decode the one canonical spelling, so that no value has two texts."""
    try:
        data = base64.b64decode(text, validate=True)
    except ValueError:
        raise Malformed(f"the {name} is not base64") from None
    if to_base64(data) != text:
        raise Malformed(f"the {name} is not canonical base64")
    return data


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """At `signed_at`, in Unix seconds, the log had `size` leaves and this root."""

    origin: str
    size: int
    root: bytes
    signed_at: int

    def __post_init__(self) -> None:
        _require_name(self.origin)
        if len(self.root) != HASH_SIZE:
            raise Malformed(f"a root hash has {HASH_SIZE} bytes, not {len(self.root)}")
        if not (0 <= self.size <= _MAX_INTEGER and 0 <= self.signed_at <= _MAX_INTEGER):
            raise Malformed("the checkpoint's size or time is out of range")

    def signed_message(self) -> bytes:
        """tlog-cosignature's `cosigned_message`. The log signs for itself, so it is named twice."""
        origin = self.origin.encode()
        name = bytes([len(origin)]) + origin
        leaves = (0).to_bytes(8) + self.size.to_bytes(8)
        return b"subtree/v1\n\0" + name + self.signed_at.to_bytes(8) + name + leaves + self.root


@dataclass(frozen=True, slots=True)
class VerifierKey:
    """A log's public key. Its name is the log's origin, and its text is a signed-note vkey."""

    name: str
    public_key: bytes = field(repr=False)

    def __post_init__(self) -> None:
        _require_name(self.name)
        if len(self.public_key) != _PUBLIC_KEY_SIZE:
            raise Malformed(f"an ML-DSA-44 public key has {_PUBLIC_KEY_SIZE} bytes")

    @classmethod
    def parse(cls, text: str) -> Self:
        parts = text.split("+", 2)  # The base64 may hold more plus signs.
        if len(parts) != 3:
            raise Malformed("a verifier key has the form name+id+base64")
        material = from_base64(parts[2], "verifier key")
        if material[:1] != _ML_DSA_44:
            raise Malformed("the verifier key is not of type 0x06, ML-DSA-44")
        key = cls(parts[0], material[1:])
        if parts[1] != key.id.hex():
            raise Malformed("the verifier key's ID does not match its name and key")
        return key

    def __str__(self) -> str:
        return f"{self.name}+{self.id.hex()}+{to_base64(_ML_DSA_44 + self.public_key)}"

    @property
    def fingerprint(self) -> bytes:
        """What people compare: the ID is its first four bytes, which anyone can collide."""
        return sha256(self.name.encode() + b"\n" + _ML_DSA_44 + self.public_key).digest()

    @property
    def id(self) -> bytes:
        return self.fingerprint[:4]

    def open(self, note: bytes) -> Checkpoint:
        """The checkpoint in a note that this key signed. Other keys' signatures are ignored."""
        lines, signatures = _split_note(note)
        # This signature type does not cover extension lines, so anyone could have added them.
        if len(lines) != 3 or not re.fullmatch(r"0|[1-9][0-9]{0,18}", lines[1]):
            raise Malformed("a checkpoint is three lines: an origin, a size and a root hash")
        ours = [data[4:] for name, data in signatures if (name, data[:4]) == (self.name, self.id)]
        if not ours or lines[0] != self.name:
            raise NotAuthentic(f"the checkpoint is not signed by {self.name}+{self.id.hex()}")
        root = from_base64(lines[2], "root hash")
        public_key = MLDSA44PublicKey.from_public_bytes(self.public_key)
        for signature in ours:
            checkpoint = Checkpoint(self.name, int(lines[1]), root, int.from_bytes(signature[:8]))
            try:
                public_key.verify(signature[8:], checkpoint.signed_message())
            except (InvalidSignature, ValueError):
                raise NotAuthentic("the checkpoint's signature does not verify") from None
        return checkpoint


class CheckpointSigner:
    __slots__ = ("_private_key", "verifier")

    def __init__(self, origin: str, seed: bytes) -> None:
        self._private_key = MLDSA44PrivateKey.from_seed_bytes(seed)
        self.verifier = VerifierKey(origin, self._private_key.public_key().public_bytes_raw())

    def sign(self, size: int, root: bytes, now: int) -> bytes:
        """The whole signed note."""
        origin = self.verifier.name
        signature = self._private_key.sign(Checkpoint(origin, size, root, now).signed_message())
        line = to_base64(self.verifier.id + now.to_bytes(8) + signature)
        return f"{origin}\n{size}\n{to_base64(root)}\n\n— {origin} {line}\n".encode()


def _split_note(note: bytes) -> tuple[list[str], list[tuple[str, bytes]]]:
    """A note's lines of text, and its signatures by key name."""
    if len(note) > MAX_NOTE_SIZE:
        raise Malformed(f"a checkpoint has at most {MAX_NOTE_SIZE} bytes")
    try:
        whole = note.decode()
    except UnicodeDecodeError:
        raise Malformed("the checkpoint is not UTF-8") from None
    if re.search(r"[\x00-\x09\x0b-\x1f]", whole):
        raise Malformed("the checkpoint holds a control character, such as a carriage return")
    text, separator, rest = whole.rpartition("\n\n")
    if not separator or not rest.endswith("\n"):
        raise Malformed("a checkpoint is text, an empty line, and signature lines")
    signatures = []
    for line in rest[:-1].split("\n"):
        if not (match := _SIGNATURE_LINE.fullmatch(line)):
            raise Malformed("a checkpoint's signature line is an em dash, a name and base64")
        signatures.append((match[1], from_base64(match[2], "signature")))
    return text.split("\n"), signatures


def _require_name(name: str) -> None:
    if not re.fullmatch(r"[^\s+]+", name) or not name.isprintable() or len(name.encode()) > 255:
        raise Malformed("a log's name is 1 to 255 bytes, with no space or plus sign")
