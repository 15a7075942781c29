"""The seven suites, as one table."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType

from protocol.errors import Malformed


@dataclass(frozen=True, slots=True, eq=False)
class Suite:
    """A signature scheme, a KEM and a hash of one security level. Sizes are in bytes."""

    id: int
    name: str
    level: int = field(repr=False)
    signature: str = field(repr=False)
    private_key_size: int = field(repr=False)
    public_key_size: int = field(repr=False)
    signature_size: int = field(repr=False)
    kem: str = field(repr=False)
    encapsulation_key_size: int = field(repr=False)
    ciphertext_size: int = field(repr=False)
    hash_name: str = field(repr=False)
    hash_size: int = field(repr=False)

    def hash(self, data: bytes) -> bytes:
        """The paper's `h`."""
        return _HASHES[self.hash_name](data).digest()

    def __reduce__(self) -> tuple[object, tuple[int]]:
        # Suites compare by identity, so a copy must be the table's own entry.
        return suite_by_id, (self.id,)


_HASHES = {"SHA3-256": hashlib.sha3_256, "SHA3-384": hashlib.sha3_384, "SHA3-512": hashlib.sha3_512}

_LEVEL_1 = ("ML-KEM-512", 800, 768, "SHA3-256", 32)
_LEVEL_3 = ("ML-KEM-768", 1184, 1088, "SHA3-384", 48)
_LEVEL_5 = ("ML-KEM-1024", 1568, 1568, "SHA3-512", 64)

SUITES: Mapping[str, Suite] = MappingProxyType(
    {
        suite.name: suite
        for suite in (
            Suite(0x01, "ml-dsa-44", 1, "ML-DSA-44", 32, 1312, 2420, *_LEVEL_1),
            Suite(0x03, "ml-dsa-65", 3, "ML-DSA-65", 32, 1952, 3309, *_LEVEL_3),
            Suite(0x05, "ml-dsa-87", 5, "ML-DSA-87", 32, 2592, 4627, *_LEVEL_5),
            Suite(0x11, "slh-dsa-128s", 1, "SLH-DSA-SHA2-128s", 64, 32, 7856, *_LEVEL_1),
            Suite(0x21, "slh-dsa-128f", 1, "SLH-DSA-SHA2-128f", 64, 32, 17088, *_LEVEL_1),
            Suite(0x23, "slh-dsa-192f", 3, "SLH-DSA-SHA2-192f", 96, 48, 35664, *_LEVEL_3),
            Suite(0x25, "slh-dsa-256f", 5, "SLH-DSA-SHA2-256f", 128, 64, 49856, *_LEVEL_5),
        )
    }
)
SUITES_BY_ID: Mapping[int, Suite] = MappingProxyType({suite.id: suite for suite in SUITES.values()})

DEFAULT_SUITES = (SUITES["ml-dsa-44"], SUITES["ml-dsa-65"], SUITES["ml-dsa-87"])
DEFAULT_DEVICE_SUITE = SUITES["ml-dsa-65"]
DEFAULT_ADMINISTRATOR_SUITE = SUITES["ml-dsa-87"]


def suite_by_name(name: str) -> Suite:
    if name not in SUITES:
        raise Malformed(f"unknown suite {name[:40]!r}: choose one of {', '.join(SUITES)}")
    return SUITES[name]


def suite_by_id(suite_id: int) -> Suite:
    if suite_id not in SUITES_BY_ID:
        raise Malformed(f"unknown suite id 0x{suite_id:02x}")
    return SUITES_BY_ID[suite_id]
