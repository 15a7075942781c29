"""A file for what must not be lost, made before the work so that a bad path costs nothing."""

import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from protocol.host.errors import StorageError
from protocol.host.storage import open_private, sync_directory

if sys.platform != "win32":
    import fcntl


@contextmanager
def new_output(
    path: Path, make_way: Callable[[BinaryIO], object] = lambda file: None
) -> Iterator[BinaryIO]:
    """Mode 0600. It takes the place of an empty file that a killed command has left.

    `make_way` is shown any other file that no running command has, and may move it.
    """
    try:
        _clear(path, make_way)
        file = open(path, "xb", opener=open_private)  # noqa: SIM115
    except OSError as error:
        raise StorageError(f"cannot create {path}: {error.strerror}") from error
    with file:
        _hold(file, path)
        # A folder that takes files but cannot be listed cannot be synced either.
        with suppress(StorageError):
            sync_directory(path.absolute().parent)
        yield file


@contextmanager
def removed_on_failure(path: Path, file: BinaryIO) -> Iterator[None]:
    """While it is still held, or the name might by then be another command's."""
    try:
        yield
    except BaseException:
        if sys.platform == "win32":
            with suppress(OSError):
                file.close()
        path.unlink(missing_ok=True)
        raise


def _clear(path: Path, make_way: Callable[[BinaryIO], object]) -> None:
    if not (os.path.lexists(path) and stat.S_ISREG(path.lstat().st_mode)):
        return
    if sys.platform == "win32":
        # There, a file that another command has open cannot be deleted.
        if not path.stat().st_size:
            path.unlink()
        return
    # NFS locks only what is open for writing.
    with path.open("r+b") as file:
        _hold(file, path)
        if os.fstat(file.fileno()).st_size:
            make_way(file)
        else:
            path.unlink()


def _hold(file: BinaryIO, path: Path) -> None:
    """Until it is closed, or its process dies."""
    if sys.platform == "win32":
        return
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        is_ours = os.path.samestat(os.fstat(file.fileno()), path.lstat())
    except (BlockingIOError, FileNotFoundError):
        is_ours = False
    except OSError as error:
        raise StorageError(f"cannot lock {path}: {error.strerror}") from error
    if not is_ours:
        raise StorageError(f"cannot create {path}: another command is writing it")
