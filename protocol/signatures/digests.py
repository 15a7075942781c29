"""Content-Digest (RFC 9530)."""

import hashlib
import hmac
from collections.abc import Iterable

import http_sf

from protocol.errors import Malformed, NotAuthentic
from protocol.signatures.fields import dictionary

_HASHES = {"sha-256": hashlib.sha256, "sha-512": hashlib.sha512}


def content_digest(body: bytes | Iterable[bytes] = b"") -> str:
    """The header's value for a body, whole or in chunks."""
    digest = hashlib.sha256()
    for chunk in [body] if isinstance(body, bytes | bytearray | memoryview) else body:
        digest.update(chunk)
    return http_sf.ser({"sha-256": digest.digest()})


class BodyCheck:
    """Compares a body, as it arrives, with every digest in the header that is of a known kind."""

    def __init__(self, header: str | None) -> None:
        self._digests = [
            (_HASHES[name](), value)
            for name, (value, _) in dictionary("Content-Digest", header).items()
            if name in _HASHES
        ]
        if not self._digests or any(
            type(expected) is not bytes or len(expected) != digest.digest_size
            for digest, expected in self._digests
        ):
            raise Malformed("Content-Digest is not a sha-256 or sha-512 digest")

    def update(self, chunk: bytes) -> None:
        for digest, _ in self._digests:
            digest.update(chunk)

    def verify(self) -> None:
        if not all(hmac.compare_digest(digest.digest(), value) for digest, value in self._digests):
            raise NotAuthentic("the body does not match its Content-Digest")
