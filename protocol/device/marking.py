"""Telling this machine from a copy of it, with no need to write anything."""

import hashlib
from contextlib import suppress
from pathlib import Path

from protocol.client import MARK_SIZE
from protocol.keys import PrivateKey

BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


def machine_mark(home: Path, key: PrivateKey) -> bytes:
    """The same in every process that uses this folder, until the machine starts again."""
    facts: list[object] = [key.public_key.fingerprint]
    with suppress(OSError):
        facts.append(BOOT_ID.read_bytes())
    with suppress(OSError):
        folder = home.stat()
        facts += [folder.st_dev, folder.st_ino]
    return hashlib.sha3_256(repr(facts).encode()).digest()[:MARK_SIZE]
