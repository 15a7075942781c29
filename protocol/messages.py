"""The five requests: how each is made, written and read.

A request's `suite` is the one in its URL. `signed` makes one; `parse_request` reads one and
checks only its form.
"""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import ClassVar, Self
from uuid import UUID

from protocol.encoding import Reader
from protocol.errors import Malformed
from protocol.keys import PrivateKey, PublicKey, Role
from protocol.suites import Suite
from protocol.tokens import TOKEN_SIZE, Token

MAX_MESSAGE_SIZE = 128 * 1024


class Kind(IntEnum):
    """A message's first byte."""

    REGISTER = 0x00
    REGSUCCESS = 0x01
    CYCLE = 0x02
    CYCLEOK = 0x03
    STAMP = 0x04
    STAMPED = 0x05
    DEREGISTER = 0x06
    DEREGISTERED = 0x07
    REENROLL = 0x08
    REFUSAL = 0xFF


@dataclass(frozen=True, slots=True)
class KeyRequest:
    """A request to install a key: the new key proves it, and another key approves the proof."""

    kind: ClassVar[Kind]
    client_id: UUID
    public_key: PublicKey
    proof: bytes = field(repr=False, kw_only=True, default=b"")
    approval: bytes = field(repr=False, kw_only=True, default=b"")

    @property
    def suite(self) -> Suite:
        return self.public_key.suite

    @property
    def body(self) -> bytes:
        return bytes([self.kind]) + self.client_id.bytes + self.public_key.raw + self._tail()

    @property
    def success_body(self) -> bytes:
        return bytes([Kind.CYCLEOK]) + self.suite.hash(self.client_id.bytes + self.public_key.raw)

    def __bytes__(self) -> bytes:
        return self.body + self.proof + self.approval

    def verify_proof(self) -> None:
        self.public_key.verify(self.proof, self.body, self.suite, Role.REQUEST)

    def verify_approval(self, approver: PublicKey) -> None:
        approver.verify(self.approval, self.proof, self.suite, Role.APPROVAL)

    def _tail(self) -> bytes:
        return b""

    def _signed_by(self, new_key: PrivateKey, approver: PrivateKey) -> Self:
        proof = new_key.sign(self.body, self.suite, Role.REQUEST)
        return replace(self, proof=proof, approval=approver.sign(proof, self.suite, Role.APPROVAL))


@dataclass(frozen=True, slots=True)
class Register(KeyRequest):
    kind = Kind.REGISTER
    administrator_id: UUID

    @classmethod
    def signed(
        cls, client_id: UUID, key: PrivateKey, administrator_id: UUID, administrator_key: PrivateKey
    ) -> Self:
        return cls(client_id, key.public_key, administrator_id)._signed_by(key, administrator_key)

    @property
    def success_body(self) -> bytes:
        return bytes([Kind.REGSUCCESS]) + self.suite.hash(self.client_id.bytes)

    def _tail(self) -> bytes:
        return self.administrator_id.bytes


@dataclass(frozen=True, slots=True)
class Cycle(KeyRequest):
    kind = Kind.CYCLE

    @classmethod
    def signed(cls, client_id: UUID, new_key: PrivateKey, old_key: PrivateKey) -> Self:
        return cls(client_id, new_key.public_key)._signed_by(new_key, old_key)


@dataclass(frozen=True, slots=True)
class Reenroll(KeyRequest):
    kind = Kind.REENROLL
    administrator_id: UUID
    count: int

    @classmethod
    def signed(
        cls,
        client_id: UUID,
        key: PrivateKey,
        administrator_id: UUID,
        administrator_key: PrivateKey,
        count: int,
    ) -> Self:
        unsigned = cls(client_id, key.public_key, administrator_id, count)
        return unsigned._signed_by(key, administrator_key)

    def _tail(self) -> bytes:
        return self.administrator_id.bytes + self.count.to_bytes(8)


@dataclass(frozen=True, slots=True)
class _SignedRequest:
    """A request with one signature over its body."""

    suite: Suite
    signature: bytes = field(repr=False, kw_only=True, default=b"")

    @property
    def body(self) -> bytes:
        raise NotImplementedError

    def __bytes__(self) -> bytes:
        return self.body + self.signature

    def verify(self, signer: PublicKey) -> None:
        signer.verify(self.signature, self.body, self.suite, Role.REQUEST)

    def _signed_by(self, key: PrivateKey) -> Self:
        return replace(self, signature=key.sign(self.body, self.suite, Role.REQUEST))


@dataclass(frozen=True, slots=True)
class Stamp(_SignedRequest):
    kind: ClassVar[Kind] = Kind.STAMP
    preview: Token
    encapsulation_key: bytes = field(repr=False)

    @classmethod
    def signed(cls, preview: Token, encapsulation_key: bytes, key: PrivateKey) -> Self:
        return cls(key.suite, preview, encapsulation_key)._signed_by(key)

    @property
    def client_id(self) -> UUID:
        return self.preview.client_id

    @property
    def body(self) -> bytes:
        return bytes([self.kind]) + bytes(self.preview) + self.encapsulation_key

    def success_body(self, final: Token, ciphertext: bytes) -> bytes:
        approval_hash = self.suite.hash(bytes(final) + bytes(self.preview))
        return bytes([Kind.STAMPED]) + approval_hash + ciphertext


@dataclass(frozen=True, slots=True)
class Deregister(_SignedRequest):
    kind: ClassVar[Kind] = Kind.DEREGISTER
    client_id: UUID
    signer_id: UUID

    @classmethod
    def signed(cls, suite: Suite, client_id: UUID, signer_id: UUID, key: PrivateKey) -> Self:
        return cls(suite, client_id, signer_id)._signed_by(key)

    @property
    def body(self) -> bytes:
        return bytes([self.kind]) + self.client_id.bytes + self.signer_id.bytes

    @property
    def success_body(self) -> bytes:
        return bytes([Kind.DEREGISTERED]) + self.suite.hash(self.client_id.bytes)


Request = Register | Cycle | Stamp | Deregister | Reenroll


def parse_request(suite: Suite, data: bytes) -> Request:
    if len(data) > MAX_MESSAGE_SIZE:
        raise Malformed(f"longer than {MAX_MESSAGE_SIZE} bytes")
    reader = Reader(data)
    kind = reader.integer(1, "kind")
    if kind == Kind.STAMP:
        preview = Token.parse(reader.take(TOKEN_SIZE, "preview token"))
        encapsulation_key = reader.take(suite.encapsulation_key_size, "encapsulation key")
        signature = reader.take(suite.signature_size, "signature")
        reader.end()
        return Stamp(suite, preview, encapsulation_key, signature=signature)
    if kind == Kind.DEREGISTER:
        return Deregister(suite, reader.id("ID"), reader.id("signer ID"), signature=reader.rest())
    if kind not in (Kind.REGISTER, Kind.CYCLE, Kind.REENROLL):
        raise Malformed(f"0x{kind:02x} does not start a request")

    def signatures() -> dict[str, bytes]:
        return {"proof": reader.take(suite.signature_size, "proof"), "approval": reader.rest()}

    client_id = reader.id("ID")
    key = PublicKey(suite, reader.take(suite.public_key_size, "public key"))
    if kind == Kind.CYCLE:
        return Cycle(client_id, key, **signatures())
    administrator_id = reader.id("administrator ID")
    if kind == Kind.REGISTER:
        return Register(client_id, key, administrator_id, **signatures())
    return Reenroll(client_id, key, administrator_id, reader.integer(8, "count"), **signatures())
