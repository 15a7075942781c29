"""Which token this node's running processes can ask. None may be handed a key that it cannot open.

Each holds a shared lock on a file that is named for its token, until it and its forks end.
"""

import fcntl
from pathlib import Path
from typing import IO

from django.conf import settings

from protocol.host.storage import write_private
from registry.keys.hsm.uri import configured

_held: list[IO[bytes]] = []


def join() -> None:
    """The caller holds the start-up lock, as a rotation does."""
    while _held:
        _held.pop().close()
    if not (path := _own_file()).exists():
        # This keeps the home's owner, if root runs a command first.
        write_private(path, b"")
    _held.append(path.open("r+b"))
    fcntl.flock(_held[0], fcntl.LOCK_SH)


def any_differs() -> bool:
    for path in set(settings.QUATH_HOME.glob("token-*.lock")) - {_own_file()}:
        with path.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
    return False


def _own_file() -> Path:
    name = uris[0].digest if (uris := configured()) else "none"
    return Path(settings.QUATH_HOME, f"token-{name}.lock")
