"""Keeping the recovery key, and anchoring a server's keys with it. Nothing here uses a network."""

from datetime import date
from pathlib import Path

from protocol.administrator import paper
from protocol.administrator.anchor_files import AnchorRequest, SignedAnchors
from protocol.host.errors import DeviceError
from protocol.host.storage import (
    locked,
    make_directory,
    read_document,
    write_document,
    write_private,
)
from protocol.host.stored_keys import key_fields, read_key
from protocol.host.timing import Deadline
from protocol.keys import PrivateKey
from protocol.recovery import RECOVERY_SUITE, Anchor

KEY_FILE = "recovery.json"
PAGE_FILE = "recovery-key.html"
_FORMAT = "quath-recovery-key"
_VERSION = 1
_SAME_MOMENT = 5


def generate(home: Path, deadline: Deadline) -> PrivateKey:
    key = PrivateKey.generate(RECOVERY_SUITE)
    make_directory(home)
    with locked(home, deadline):
        # The page may be all that is left of a key.
        for name in (KEY_FILE, PAGE_FILE):
            if (home / name).exists():
                raise DeviceError(f"{home / name} exists, and a key is never overwritten")
        write_private(home / PAGE_FILE, paper.page(key, date.today()).encode())
        _write(home, key)
    return key


def keep(home: Path, key: PrivateKey, deadline: Deadline) -> None:
    """Keeping the same key again changes nothing, and so tests a printed page."""
    make_directory(home)
    with locked(home, deadline):
        if (present := _read(home)) is None:
            _write(home, key)
        elif present.public_key != key.public_key:
            raise DeviceError(f"{home / KEY_FILE} is another key, and a key is never overwritten")


def load(home: Path) -> PrivateKey:
    if (key := _read(home)) is None:
        raise DeviceError(
            f"there is no recovery key in {home}: read its page back with quath-admin "
            "recovery-import, or make the first one with quath-admin recovery-keygen"
        )
    return key


def anchor(key: PrivateKey, request: AnchorRequest, now: int) -> SignedAnchors:
    # Two anchors in one second must differ. Beyond that, a request has no say: a false one could
    # use up every epoch.
    epoch = request.epoch + 1 if now <= request.epoch < now + _SAME_MOMENT else now
    signatures = {one: Anchor.signed(key, epoch, one).signature for one in request.keys}
    return SignedAnchors(key.public_key, epoch, signatures)


def _read(home: Path) -> PrivateKey | None:
    return read_document(home / KEY_FILE, _FORMAT, _VERSION, lambda found: read_key(found["key"]))


def _write(home: Path, key: PrivateKey) -> None:
    write_document(home / KEY_FILE, _FORMAT, _VERSION, {"key": key_fields(key)})
