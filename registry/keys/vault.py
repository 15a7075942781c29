"""Secrets in the database, sealed under a master key that is kept outside it.

The master key's text is `quath-master-1:` and 32 bytes in base64url. During a rotation there are
several, one a line: any opens, and the rotation moves every secret to the first.
One that a token wraps is `quath-master-pkcs11-1:` and the wrapped key in base64url.
A sealed value is `0x01 ‖ key ID (8) ‖ nonce (12) ‖ AES-256-GCM`, bound to the secret's name.
"""

import base64
import hashlib
import secrets

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from django.conf import settings
from django.db import transaction
from django.db.models import F

from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed
from registry.errors import MasterKeyError
from registry.keys.hsm import wrapping
from registry.keys.hsm.uri import KeyUri, configured
from registry.models import Secret

KEY_PREFIX = "quath-master-1:"
WRAPPED_PREFIX = "quath-master-pkcs11-1:"
_ANCHOR = "vault"
_VERSION = b"\x01"
_HEADER_SIZE, _NONCE_SIZE = 9, 12


class WrappedKey(bytes):
    """A master key that knows its wrapped form, so that no copy of it is written bare by chance."""

    wrapped: bytes
    uri: KeyUri

    @classmethod
    def of(cls, key: bytes, uri: KeyUri, wrapped: bytes) -> "WrappedKey":
        self = cls(key)
        self.wrapped, self.uri = wrapped, uri
        return self


def new_master_key() -> bytes:
    """Wrapped, if there is a token."""
    return under(wrapping_key(), secrets.token_bytes(32))


def wrapping_key() -> KeyUri | None:
    return next(iter(configured()), None)


def wrapped_by(key: bytes) -> KeyUri | None:
    return key.uri if isinstance(key, WrappedKey) else None


def under(uri: KeyUri | None, key: bytes) -> bytes:
    """The same key, to be written as wrapped by that one, or bare."""
    if wrapped_by(key) == uri:
        return key
    return WrappedKey.of(key, uri, wrapping.wrap(key[:], uri)) if uri else key[:]


def master_key_text(keys: list[bytes]) -> str:
    return "".join(
        f"{WRAPPED_PREFIX}{to_base64url(key.wrapped)}\n"
        if isinstance(key, WrappedKey)
        else f"{KEY_PREFIX}{to_base64url(key)}\n"
        for key in keys
    )


def master_keys() -> list[bytes]:
    return [_parse_key(word) for word in _words()]


def is_wrapped() -> bool:
    """Whether every key is. The token is not asked."""
    return all(word.startswith(WRAPPED_PREFIX) for word in _words())


def _words() -> list[str]:
    path = settings.QUATH_MASTER_KEY_FILE
    try:
        text = settings.QUATH_MASTER_KEY_TEXT or path.read_text("utf-8-sig", errors="replace")
    except OSError as error:
        raise MasterKeyError(
            f"The master key cannot be read from {path} ({error.strerror}). Put this "
            "installation's master key there, or name it in QUATH_MASTER_KEY_FILE."
        ) from None
    return text.replace(",", " ").split() or [""]


def _unwrap(text: str) -> WrappedKey:
    try:
        wrapped = from_base64url(text)
    except Malformed:
        wrapped = b""
    if len(wrapped) != wrapping.WRAPPED_SIZE:
        raise MasterKeyError("The wrapped master key is damaged.")
    return WrappedKey.of(*wrapping.unwrap(wrapped), wrapped)


def _parse_key(word: str) -> bytes:
    """The prefix is optional, so that `openssl rand -base64 32` also makes a key."""
    if word.startswith(WRAPPED_PREFIX):
        return _unwrap(word.removeprefix(WRAPPED_PREFIX))
    try:
        key = base64.b64decode(word.removeprefix(KEY_PREFIX).rstrip("=") + "=", b"-_", True)
    except ValueError:
        key = b""
    if len(key) != 32:
        raise MasterKeyError(
            "The master key is damaged, or of a newer version: it must be 32 bytes in base64."
        )
    return key


def header_of(master_key: bytes) -> bytes:
    """How every value that is sealed under this key starts."""
    return _VERSION + hashlib.sha3_256(b"quath master key ID" + master_key).digest()[:8]


def key_id(master_key: bytes) -> str:
    """Names a key without giving it away."""
    return header_of(master_key)[1:].hex()


def seal(name: str, value: bytes, master_key: bytes) -> bytes:
    header, nonce = header_of(master_key), secrets.token_bytes(_NONCE_SIZE)
    return header + nonce + AESGCM(master_key).encrypt(nonce, value, header + name.encode())


def _key_of(secret: Secret, keys: list[bytes]) -> bytes:
    header = bytes(secret.sealed)[:_HEADER_SIZE]
    if header[:1] != _VERSION:
        raise MasterKeyError(f"The secret {secret.name} was sealed by a newer version of Quath.")
    key = next((key for key in keys if header_of(key) == header), None)
    if key is None:
        raise MasterKeyError(
            "This is the wrong master key for this database. Supply the one that the "
            "installation was made with, in QUATH_MASTER_KEY_FILE or QUATH_HOME/master.key."
        )
    return key


def unseal(secret: Secret, keys: list[bytes]) -> bytes:
    key, sealed = _key_of(secret, keys), bytes(secret.sealed)
    header, rest = sealed[:_HEADER_SIZE], sealed[_HEADER_SIZE:]
    try:
        nonce, ciphertext = rest[:_NONCE_SIZE], rest[_NONCE_SIZE:]
        return AESGCM(key).decrypt(nonce, ciphertext, header + secret.name.encode())
    except (InvalidTag, ValueError):
        raise MasterKeyError(f"The secret {secret.name} is damaged in the database.") from None


def put(name: str, value: bytes) -> None:
    """Under the key that seals the rest, which need not be this process's first."""
    with transaction.atomic():
        anchor, keys = _hold_anchor(), master_keys()
        Secret(name, seal(name, value, _key_of(anchor, keys))).save()


def get(name: str) -> bytes:
    """Raises `Secret.DoesNotExist` for a name that was never put, or was discarded."""
    try:
        return unseal(Secret.objects.get(name=name), master_keys())
    except MasterKeyError:
        # A rotation may have finished between the two reads.
        return unseal(Secret.objects.get(name=name), master_keys())


def discard(name: str) -> None:
    with transaction.atomic():
        _hold_anchor()
        Secret.objects.filter(name=name).delete()


def reseal(keys: list[bytes]) -> int:
    """Put every secret under the first key, all or none. Returns how many were not yet."""
    with transaction.atomic():
        _hold_anchor()
        header = header_of(keys[0])
        stale = [one for one in Secret.objects.all() if bytes(one.sealed)[:_HEADER_SIZE] != header]
        for secret in stale:
            secret.sealed = seal(secret.name, unseal(secret, keys), keys[0])
            secret.save(force_update=True)
    return len(stale)


def _hold_anchor() -> Secret:
    """Writers take turns on this row, so none can seal under a key that has just been retired."""
    anchor = Secret.objects.filter(name=_ANCHOR)
    if anchor.update(sealed=F("sealed")):
        return anchor.get()
    sealed = seal(_ANCHOR, b"", master_keys()[0])
    return Secret.objects.create(name=_ANCHOR, sealed=sealed)
