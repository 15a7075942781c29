"""The 74-byte token."""

import hmac
import struct
from dataclasses import dataclass, field
from typing import Self
from uuid import UUID

from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed
from protocol.permissions import PERMISSIONS_SIZE

PROTOCOL_VERSION = 1
TOKEN_SIZE = 74
TOKEN_TEXT_SIZE = 99
PAYLOAD_SIZE = 32

_LAYOUT = struct.Struct(">BB16s16sQ32s")


def open_text(text: str) -> tuple[bytes, int, UUID, bytes]:
    """A token's bytes, suite, device and permissions. To make a `Token` would slow each check."""
    data = _bytes_of(text)
    _, suite_id, client_id, permissions, _, _ = _LAYOUT.unpack(data)
    return data, suite_id, UUID(bytes=client_id), permissions


def _bytes_of(text: str) -> bytes:
    if len(text) != TOKEN_TEXT_SIZE:
        raise Malformed(f"a token has {TOKEN_TEXT_SIZE} characters, not {len(text)}")
    return from_base64url(text)


@dataclass(frozen=True, slots=True, eq=False)
class Token:
    """A preview or a final token. A final token's payload is secret.

    `protocol` and `suite_id` are whatever was sent, since a wrong one earns a signed refusal.
    """

    protocol: int
    suite_id: int
    client_id: UUID
    permissions: bytes
    protocol_time: int
    payload: bytes = field(repr=False)
    _data: bytes = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if len(self.permissions) != PERMISSIONS_SIZE or len(self.payload) != PAYLOAD_SIZE:
            raise Malformed("a token has 16 bytes of permissions and 32 of payload")
        if not 0 <= self.protocol_time < 2**64:
            raise Malformed("protocol time is an unsigned 64-bit integer")
        if not (0 <= self.protocol < 256 and 0 <= self.suite_id < 256):
            raise Malformed("a token's protocol and suite are one byte each")
        # Packed once, since each exchange hashes or signs these bytes several times.
        head = (self.protocol, self.suite_id, self.client_id.bytes, self.permissions)
        object.__setattr__(self, "_data", _LAYOUT.pack(*head, self.protocol_time, self.payload))

    @classmethod
    def parse(cls, data: bytes) -> Self:
        if len(data) != TOKEN_SIZE:
            raise Malformed(f"a token has {TOKEN_SIZE} bytes, not {len(data)}")
        protocol, suite_id, client_id, permissions, time, payload = _LAYOUT.unpack(data)
        return cls(protocol, suite_id, UUID(bytes=client_id), permissions, time, payload)

    @classmethod
    def from_text(cls, text: str) -> Self:
        return cls.parse(_bytes_of(text))

    def __bytes__(self) -> bytes:
        return self._data

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Token) and hmac.compare_digest(bytes(self), bytes(other))

    def __hash__(self) -> int:
        return hash((self.client_id, self.protocol_time))

    def to_text(self) -> str:
        """What follows `Authorization: Bearer`."""
        return to_base64url(bytes(self))

    def finalize(self, shared_secret: bytes) -> "Token":
        """The final token that this preview becomes."""
        return Token(
            self.protocol,
            self.suite_id,
            self.client_id,
            self.permissions,
            self.protocol_time,
            shared_secret,
        )
