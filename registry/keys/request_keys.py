"""Tokens' request keys, sealed so that the database alone cannot sign.

A sealed key is `0x01 ‖ AES-256-SIV`, bound to its key ID and its device. The sealing key is itself
in the vault, so rotating the master key rewrites no token.
"""

import secrets
from functools import cache
from uuid import UUID

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from registry.keys import vault
from registry.models import Secret

_SEALING_KEY = "request-sealing-key"
_VERSION = b"\x01"


def create_missing() -> None:
    cipher.cache_clear()
    if not Secret.objects.filter(name=_SEALING_KEY).exists():
        vault.put(_SEALING_KEY, secrets.token_bytes(64))


@cache
def cipher() -> AESSIV:
    return AESSIV(vault.get(_SEALING_KEY))


def seal(request_key: bytes, key_id: bytes, client_id: UUID) -> bytes:
    return _VERSION + cipher().encrypt(request_key, [_VERSION + key_id + client_id.bytes])


def unseal(sealed: bytes, key_id: bytes, client_id: UUID) -> bytes | None:
    """None if it is damaged, or of a newer version. The device then stamps again."""
    try:
        return cipher().decrypt(sealed[1:], [sealed[:1] + key_id + client_id.bytes])
    except InvalidTag:
        return None
