"""Lets many `quath-device sign` commands share a token, so as to stay within `stamps_per_minute`.

A command never hears that a service has refused its token. So each stamps its own until that
gets frequent, and only then takes the last one's. That is kept in memory, never on a disk.
"""

import hashlib
import os
import stat
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from protocol.device.cache import HeldToken, Use
from protocol.device.device import Device
from protocol.host.errors import StorageError
from protocol.host.storage import locked, read_document, write_document
from protocol.host.timing import DEFAULT_TIMEOUT, Deadline, elapsed
from protocol.refusals import Reason, Refused
from protocol.tokens import Token

FORMAT = "quath-signing-token"
VERSION = 1
# In seconds. Each stamp is a debt that time pays off: ten at once, and then one in six seconds.
STAMP_COST = 6
MAX_DEBT = 9 * STAMP_COST
PAUSE_AFTER_TOO_FAST = 60


class _Last(NamedTuple):
    held: HeldToken
    paid_at: float
    #: The device's key. A new one may mean a new device, or that its tokens were revoked.
    fingerprint: str


def signing_token(device: Device, permissions: bytes) -> HeldToken:
    use, fingerprint = Use(permissions, signs=True), device.status()["key_fingerprint"]
    if (folder := _private_folder(device.home)) is None:
        return device.held(use)
    path = folder / f"{permissions.hex()}.json"
    with ExitStack() as stack:
        last = None
        with suppress(StorageError):
            stack.enter_context(locked(folder, Deadline(DEFAULT_TIMEOUT)))
            last = read_document(path, FORMAT, VERSION, _parse)
        now = elapsed()
        if last and not (
            last.fingerprint == fingerprint and last.held.received_at <= now < last.held.renew_at
        ):
            last = None
        if last and last.paid_at - now > MAX_DEBT:
            return last.held
        try:
            held, paid_at = device.held(use), max(last.paid_at if last else now, now) + STAMP_COST
        except Refused as refused:
            if last is None or refused.reason is not Reason.TOO_FAST:
                raise
            held, paid_at = last.held, now + MAX_DEBT + PAUSE_AFTER_TOO_FAST
        with suppress(StorageError):
            times = [held.received_at, held.renew_at, held.usable_until, paid_at]
            fields = {"token": held.text, "times": times, "key_fingerprint": fingerprint}
            write_document(path, FORMAT, VERSION, fields)
        return held


def _parse(fields: Any) -> _Last:
    received_at, renew_at, usable_until, paid_at = map(float, fields["times"])
    text = Token.from_text(fields["token"]).to_text()
    held = HeldToken(text, received_at, renew_at, usable_until)
    return _Last(held, paid_at, fields["key_fingerprint"])


def _private_folder(home: Path) -> Path | None:
    """In a file system that a restart empties, as it resets the clock of a token's age."""
    if sys.platform != "linux":
        return None
    name = hashlib.sha256(os.fsencode(home.resolve())).hexdigest()[:16]
    memory = os.environ.get("XDG_RUNTIME_DIR") or "/dev/shm"  # noqa: S108 (its owner is checked)
    folder = Path(memory, f"quath-device-{os.geteuid()}-{name}")
    try:
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700)
        found = folder.lstat()
    except OSError:
        return None
    is_private = found.st_uid == os.geteuid() and not found.st_mode & 0o077
    return folder if stat.S_ISDIR(found.st_mode) and is_private else None
