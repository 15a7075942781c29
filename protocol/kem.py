"""ML-KEM, by suite."""

from typing import Any

from pqcrypto import kem as pq_kem

from protocol.errors import Malformed
from protocol.suites import SUITES, Suite

_KEMS: dict[str, Any] = {
    suite.kem: getattr(pq_kem, suite.kem.lower().replace("-", "_")) for suite in SUITES.values()
}


def generate(suite: Suite) -> tuple[bytes, bytes]:
    """A fresh encapsulation key and its decapsulation key."""
    encapsulation_key, decapsulation_key = _KEMS[suite.kem].keygen()
    return encapsulation_key, decapsulation_key


def encapsulate(suite: Suite, encapsulation_key: bytes) -> tuple[bytes, bytes]:
    """A ciphertext and its shared secret."""
    try:
        ciphertext, shared_secret = _KEMS[suite.kem].encaps(encapsulation_key)
    except ValueError:
        raise Malformed("the encapsulation key fails the check of FIPS 203") from None
    return ciphertext, shared_secret


def decapsulate(suite: Suite, decapsulation_key: bytes, ciphertext: bytes) -> bytes:
    return bytes(_KEMS[suite.kem].decaps(decapsulation_key, ciphertext))
