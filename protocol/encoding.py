"""Unpadded base64url, and reading fixed-size fields."""

import binascii
from uuid import UUID

from protocol.errors import Malformed

_TO_URL = bytes.maketrans(b"+/", b"-_")
_FROM_URL = bytes.maketrans(b"-_", b"+/")


def to_base64url(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).translate(_TO_URL).rstrip(b"=").decode()


def from_base64url(text: str) -> bytes:
    """Decode the one canonical spelling, so that no value has two texts."""
    try:
        data = binascii.a2b_base64(text.encode("ascii").translate(_FROM_URL) + b"==")
    except ValueError:
        raise Malformed("not unpadded base64url") from None
    if to_base64url(data) != text:
        raise Malformed("not unpadded base64url")
    return data


class Reader:
    """Takes fields from the front of some bytes, and names the one that is cut short."""

    __slots__ = ("_data", "_offset")

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._offset = 0

    def take(self, size: int, name: str) -> bytes:
        field = self._data[self._offset : self._offset + size]
        if len(field) != size:
            raise Malformed(f"cut short in its {name}")
        self._offset += size
        return field

    def integer(self, size: int, name: str) -> int:
        return int.from_bytes(self.take(size, name))

    def id(self, name: str) -> UUID:
        return UUID(bytes=self.take(16, name))

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._offset, "rest")

    def end(self) -> None:
        if extra := len(self._data) - self._offset:
            raise Malformed(f"{extra} bytes too long")
