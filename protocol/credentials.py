"""What an administrator hands a device, as text, file or QR code."""

import hashlib
import hmac
import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate
from typing import Self
from urllib.parse import urlsplit
from uuid import UUID

from protocol.encoding import Reader, from_base64url, to_base64url
from protocol.errors import Malformed
from protocol.keys import FINGERPRINT_SIZE, PrivateKey
from protocol.suites import suite_by_id

PREFIX = "quath:"
CREDENTIAL_VERSION = 1
MAX_CREDENTIAL_TEXT = 8192
_CHECK_SIZE = 4
_MOST_PIECES = 100
# Invisible characters that editors, mail and chat programs add to pasted text.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u00ad"))
# Mail quotes a line with the first, and Markdown escapes - and _ with the second.
_ADDED = re.compile(r"[\s>]|\\(?=[-_])")
# Shorter than any credential, and longer than the port of a host that is named quath.
_ENCODED = re.compile(r"[A-Za-z0-9_-]{64,}")
_MISTYPED = "the credential is mistyped or cut short: copy or scan it again"


def check_server_url(url: str) -> None:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or not url.isprintable() or any(mark in url for mark in " ?#@"):
        raise Malformed("a server URL looks like https://host[:port], with no user or query")


@dataclass(frozen=True, slots=True, eq=False)
class Credential:
    client_id: UUID
    server_fingerprint: bytes
    private_key: PrivateKey
    server_url: str

    def __post_init__(self) -> None:
        if len(self.server_fingerprint) != FINGERPRINT_SIZE:
            raise Malformed(f"a fingerprint has {FINGERPRINT_SIZE} bytes")
        check_server_url(self.server_url)

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Read a credential, whatever white space, quotes or JSON it has picked up on the way."""
        reader = Reader(_checked_content(text))
        if (version := reader.integer(1, "version")) != CREDENTIAL_VERSION:
            raise Malformed(f"the credential has version {version}: this program needs an update")
        suite = suite_by_id(reader.integer(1, "suite"))
        client_id = reader.id("ID")
        fingerprint = reader.take(FINGERPRINT_SIZE, "server fingerprint")
        key = PrivateKey(suite, reader.take(reader.integer(1, "key length"), "private key"))
        try:
            return cls(client_id, fingerprint, key, reader.rest().decode())
        except UnicodeDecodeError:
            raise Malformed("the credential's server URL is not UTF-8") from None

    def to_text(self) -> str:
        key = self.private_key
        content = (
            bytes([CREDENTIAL_VERSION, key.suite.id])
            + self.client_id.bytes
            + self.server_fingerprint
            + bytes([len(key.secret)])
            + key.secret
            + self.server_url.encode()
        )
        return PREFIX + to_base64url(content + _check(content))


def _check(content: bytes) -> bytes:
    return hashlib.sha3_256(content).digest()[:_CHECK_SIZE]


def _checked_content(text: str) -> bytes:
    if len(text) > MAX_CREDENTIAL_TEXT:
        raise Malformed(f"not a credential: it is longer than {MAX_CREDENTIAL_TEXT} characters")
    visible = text.translate(_INVISIBLE)
    encoded = _encoded_in(bare := _ADDED.sub("", visible))
    # Words that follow look like a wrapped credential's last line. Only the check can tell.
    start = bare.index(encoded)
    word_ends = accumulate(len(_ADDED.sub("", word)) for word in visible.split())
    early_ends = [end - start for end in word_ends if start < end < start + len(encoded)]
    for end in (len(encoded), *early_ends[:_MOST_PIECES]):
        with suppress(Malformed):
            data = from_base64url(encoded[:end])
            content, check = data[:-_CHECK_SIZE], data[-_CHECK_SIZE:]
            if hmac.compare_digest(check, _check(content)):
                return content
    raise Malformed(_MISTYPED)


def _encoded_in(text: str) -> str:
    """What stands round a credential is passed over, since its check guards the rest."""
    _, *pieces = re.split(PREFIX, text, flags=re.IGNORECASE)
    found = {match[0] for piece in pieces if (match := _ENCODED.match(piece))}
    if len(found) > 1:
        raise Malformed("there is more than one credential here: give this device's alone")
    if found:
        return found.pop()
    if '"credential_file"' in text:
        raise Malformed("not a credential: give the file that its credential_file names")
    if not pieces:
        raise Malformed(f"not a credential, or a mistyped one: it must start with {PREFIX!r}")
    raise Malformed(_MISTYPED)
