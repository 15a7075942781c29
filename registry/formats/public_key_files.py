"""Reading an administrator's public key from a file: raw, base64 or PEM."""

import base64
import codecs
import re

from protocol.keys import PublicKey
from protocol.suites import Suite
from registry.errors import OperationError

MAX_FILE_SIZE = 64 * 1024
_PEM = re.compile(r"-----BEGIN ([A-Z0-9 -]{1,40}?)-----")
# The last arc of each scheme's OID under 2.16.840.1.101.3.4.3 (RFC 9881 and RFC 9909).
_OID_ARCS = {0x01: 17, 0x03: 18, 0x05: 19, 0x11: 20, 0x21: 21, 0x23: 23, 0x25: 25}


def parse_public_key(suite: Suite, content: bytes) -> PublicKey:
    if len(content) == suite.public_key_size and not content.isascii():
        return PublicKey(suite, content)
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
    if pem := _PEM.search(text):
        if "PRIVATE" in pem[1]:
            raise OperationError("That is a private key. Keep it, and give only the public half.")
        text = text[pem.end() :].partition("-----END")[0]
    letters = "".join(text.split()).rstrip("=")
    try:
        raw = base64.b64decode(letters + "=" * (-len(letters) % 4), b"-_", validate=True)
    except ValueError:
        raw = content
    raw = raw.removeprefix(_spki_prefix(suite))
    if len(raw) != suite.public_key_size:
        raise OperationError(
            f"The file is not a public key of {suite.name}, which has {suite.public_key_size} "
            f"bytes: raw, in base64 or in PEM. It holds {len(raw)}. Check --suite."
        )
    return PublicKey(suite, raw)


def _spki_prefix(suite: Suite) -> bytes:
    """DER has one encoding, so all that precedes the key in a SubjectPublicKeyInfo is fixed.

    `cryptography` reads that structure for ML-DSA, but not for SLH-DSA.
    """
    algorithm = bytes.fromhex("300b06096086480165030403") + bytes([_OID_ARCS[suite.id]])
    bit_string = b"\x03" + _der_length(suite.public_key_size + 1) + b"\x00"
    size = len(algorithm) + len(bit_string) + suite.public_key_size
    return b"\x30" + _der_length(size) + algorithm + bit_string


def _der_length(size: int) -> bytes:
    return bytes([size]) if size < 128 else b"\x82" + size.to_bytes(2)
