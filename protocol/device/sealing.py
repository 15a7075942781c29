"""A key file's fields, encrypted with AES-256-GCM under a key from this machine's TPM."""

import hashlib
import hmac
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from protocol.device import tpm
from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed
from protocol.host.errors import StorageError
from protocol.host.storage import MAX_DOCUMENT_SIZE
from protocol.host.timing import Deadline

#: Of the key file. A client that knows no seals asks for an update, and leaves the file alone.
VERSION = 2
_NONCE_SIZE, _SALT_SIZE = 12, 32
_CONTEXT = b"quath-device 2"


class SealedElsewhere(StorageError):
    """The TPM works, but it is not the one that sealed the file, or it has been cleared."""

    def __init__(self, path: Path, credentials: list[bytes]) -> None:
        super().__init__(
            f"{path} is sealed to another TPM, or this one has been cleared: "
            "check TPM2TOOLS_TCTI, or enrol with a new credential"
        )
        self.credentials = credentials


@dataclass(frozen=True, slots=True)
class Seal:
    salt: bytes
    key: bytes = field(repr=False)
    #: Fingerprints of the device's keys that were on the disk before it was sealed.
    exposed: tuple[bytes, ...] = ()

    @classmethod
    def new(cls, deadline: Deadline, exposed: tuple[bytes, ...] = ()) -> Self:
        salt = os.urandom(_SALT_SIZE)
        return cls(salt, tpm.derive(salt, deadline), exposed)

    def close(self, fields: dict[str, Any], credentials: list[bytes]) -> dict[str, Any]:
        """The fingerprints of used `credentials` stay readable when the rest is lost."""
        nonce = os.urandom(_NONCE_SIZE)
        inside = json.dumps({**fields, "exposed": [one.hex() for one in self.exposed]}).encode()
        return {
            "tpm": {"salt": self.salt.hex(), "check": _check(self.key).hex()},
            "credentials": [one.hex() for one in credentials],
            "sealed": to_base64url(nonce + AESGCM(self.key).encrypt(nonce, inside, _CONTEXT)),
        }


def opened(path: Path, document: Any, deadline: Deadline) -> tuple[Any, Seal]:
    salt, check = (bytes.fromhex(document["tpm"][name]) for name in ("salt", "check"))
    sealed = from_base64url(document["sealed"])
    if len(salt) != _SALT_SIZE:
        raise Malformed("not a salt")
    key = tpm.derive(salt, deadline)
    try:
        inside = AESGCM(key).decrypt(sealed[:_NONCE_SIZE], sealed[_NONCE_SIZE:], _CONTEXT)
    except InvalidTag:
        if hmac.compare_digest(check, _check(key)):
            raise Malformed("the right key does not open it") from None
        raise SealedElsewhere(path, [*map(bytes.fromhex, document["credentials"])]) from None
    fields = json.loads(inside)
    return fields, Seal(salt, key, tuple(map(bytes.fromhex, fields["exposed"])))


def looks_sealed(path: Path) -> bool:
    """Even if it is too damaged to parse."""
    try:
        with path.open("rb") as file:
            start = file.read(MAX_DOCUMENT_SIZE)
    except OSError:
        return False
    return b'"tpm"' in start or b'"sealed"' in start


def _check(key: bytes) -> bytes:
    return hashlib.sha3_256(b"quath-device seal check" + key).digest()[:16]
