"""Reading an administrator's public key from a file: raw, base64, hexadecimal or PEM."""

import base64
import codecs
import re

from protocol.keys import PublicKey
from protocol.suites import SUITES, Suite
from registry.errors import OperationError
from registry.formats.ids import QUOTES

MAX_FILE_SIZE = 64 * 1024
_PEM = re.compile(r"-----BEGIN ([A-Z0-9 -]{1,40}?)-----")
_HEXADECIMAL = re.compile(r"(?:0x)?([0-9a-f:]*)", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060\u00ad\x1a"))
# The last arc of each scheme's OID under 2.16.840.1.101.3.4.3 (RFC 9881 and RFC 9909).
_OID_ARCS = {0x01: 17, 0x03: 18, 0x05: 19, 0x11: 20, 0x21: 21, 0x23: 23, 0x25: 25}


def parse_public_key(suite: Suite, content: bytes) -> PublicKey:
    decoded = _from_text(content)
    raw = content if decoded is None else decoded
    key = raw.removeprefix(_spki_prefix(suite))
    is_binary = decoded is not None or not content.isascii()
    if is_binary and len(key) == suite.public_key_size:
        return PublicKey(suite, key)
    if fitting := [other.name for other in SUITES.values() if is_binary and _fits(other, raw)]:
        raise OperationError(
            f"The file is not a public key of {suite.name}, but has the size of one of "
            f"{' or '.join(fitting)}. Check --suite."
        )
    if decoded is None:
        raise OperationError(
            "The file is not a public key. It must hold the key alone: raw, or in base64, "
            "hexadecimal or PEM."
        )
    raise OperationError(
        f"The key is cut short, or has something added: the file gives {len(key)} bytes, and a "
        f"public key of {suite.name} has {suite.public_key_size}."
    )


def _from_text(content: bytes) -> bytes | None:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = content.decode("utf-16", errors="replace")
    else:
        # Without its mark, UTF-16 of these letters is ASCII with zero bytes between.
        text = content.decode("utf-8-sig", errors="replace").replace("\0", "")
    # A string copied from JSON keeps its escapes.
    text = re.sub(r"\\[rn]", "\n", text).replace("\\/", "/")
    if pem := _PEM.search(text):
        if "PRIVATE" in pem[1]:
            raise OperationError("That is a private key. Keep it, and give only the public half.")
        text = text[pem.end() :].partition("-----END")[0]
    letters = "".join(text.translate(_INVISIBLE).split()).strip(f"{QUOTES},;").rstrip("=")
    try:
        # First, since hexadecimal is also base64, of a key half as long again.
        if digits := _HEXADECIMAL.fullmatch(letters):
            return bytes.fromhex(digits[1].replace(":", ""))
        return base64.b64decode(letters + "=" * (-len(letters) % 4), b"-_", validate=True)
    except ValueError:
        return None


def _fits(suite: Suite, raw: bytes) -> bool:
    return len(raw.removeprefix(_spki_prefix(suite))) == suite.public_key_size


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
