"""The token's 16-byte permission field, and the scopes that it stands for."""

import re
from functools import lru_cache

from protocol.errors import Malformed

PERMISSIONS_SIZE = 16
MODE_OFF = 0
MODE_CODE = 1
CUSTOM_MODES = range(9, 256)
NO_PERMISSIONS = bytes(PERMISSIONS_SIZE)

SCOPE = re.compile(r"[A-Za-z0-9][A-Za-z0-9._:-]*")
_CODE_FIELD = re.compile(rb"\x01([\x01-\x7f]+)\x00*")


def permissions_for(code: str | None) -> bytes:
    """The field that asks for `code`, or for identity alone."""
    if code is None:
        return NO_PERMISSIONS
    if not (0 < len(code) < PERMISSIONS_SIZE and code.isascii() and "\0" not in code):
        raise Malformed("a permission code has 1 to 15 ASCII characters")
    return bytes([MODE_CODE]) + code.encode().ljust(PERMISSIONS_SIZE - 1, b"\0")


@lru_cache(maxsize=256)
def code_in(permissions: bytes) -> str | None:
    """The code that a well-formed mode 1 field names."""
    match = _CODE_FIELD.fullmatch(permissions)
    return match[1].decode() if match else None
