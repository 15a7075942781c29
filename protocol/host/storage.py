"""Private, versioned JSON files that survive a crash at any point."""

import errno
import json
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from protocol.errors import Malformed
from protocol.host.errors import DamagedFile, StorageError
from protocol.host.timing import Deadline

T = TypeVar("T")

MAX_DOCUMENT_SIZE = 16 * 1024 * 1024
_LOCK_POLL = 0.01


def followed(path: Path) -> Path:
    """Where a file really is. A link to lasting storage must outlive the file's replacement."""
    if not os.path.islink(path):  # noqa: PTH114 (Path.is_symlink raises if it may not look)
        return path
    target = Path(os.path.realpath(path))
    try:
        if target.is_symlink():
            raise StorageError(f"{path} is a link that leads in a circle")
        owners = {0, *(one.stat().st_uid for one in (target.parent, target) if one.exists())}
        if not target.parent.is_dir():
            raise StorageError(f"{path} links to {target}, whose folder is missing: is it mounted?")
        # Or whoever owns the link could have `sudo` replace any file.
        if sys.platform != "win32" and os.geteuid() == 0 and path.lstat().st_uid not in owners:
            raise StorageError(f"root does not follow {path}: its owner does not own {target}")
    except OSError as error:
        raise StorageError(f"cannot follow {path} to {target}: {error.strerror}") from error
    return target


def read_document(path: Path, kind: str, version: int, parse: Callable[[Any], T]) -> T | None:
    """None if there is no such file."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_DOCUMENT_SIZE)
    except FileNotFoundError:
        followed(path)
        return None
    except OSError as error:
        raise StorageError(f"cannot read {path}: {error.strerror}") from error
    try:
        document = json.loads(data)
        if document["format"] == kind and document["version"] > version:
            raise StorageError(
                f"{path} has version {document['version']}: this program needs an update"
            )
        if (document["format"], document["version"]) == (kind, version):
            return parse(document)
    except (Malformed, ValueError, TypeError, LookupError, AttributeError, RecursionError):
        pass
    raise DamagedFile(f"{path} is damaged, or is not a {kind} file")


def write_document(path: Path, kind: str, version: int, fields: dict[str, Any]) -> None:
    document = {"format": kind, "version": version, **fields}
    write_private(path, json.dumps(document, indent=1).encode() + b"\n")


def write_private(path: Path, data: bytes) -> None:
    """Replace a file, with mode 0600, and return only once that is on the disk.

    The caller holds the lock: with one fixed temporary name, crashes leave no pile of keys.
    """
    path = followed(path)
    temporary = path.with_name(f".{path.name}.new")
    try:
        temporary.unlink(missing_ok=True)
        with open(temporary, "xb", opener=open_private) as file:
            _keep_owner(file.fileno(), path)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        hint = ": mount its folder, not the file alone" if error.errno == errno.EBUSY else ""
        raise StorageError(f"cannot write {path}: {error.strerror}{hint}") from error
    sync_directory(path.parent)


def make_directory(path: Path) -> None:
    missing = [folder for folder in (path, *path.parents) if not os.path.lexists(folder)]
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"cannot make {path}: {error.strerror}") from error
    for folder in (path, *path.parents):
        try:
            # Even one that was there: whoever made it may have died before they synced it.
            sync_directory(folder.parent)
        except StorageError:
            if folder in missing:
                raise


def open_private(name: str, flags: int) -> int:
    return os.open(name, flags, 0o600)


if sys.platform == "win32":
    import filelock

    def _keep_owner(descriptor: int, path: Path) -> None:
        """A new file inherits its folder's access list."""

    def sync_directory(path: Path) -> None:
        """Windows has no call for it."""

    @contextmanager
    def locked(directory: Path, deadline: Deadline) -> Iterator[None]:
        try:
            held = filelock.FileLock(directory / ".lock").acquire(timeout=deadline.remaining)
        except OSError as error:
            raise StorageError(f"cannot lock {directory}: {error}") from error
        with held:
            yield

else:
    import fcntl

    def _keep_owner(descriptor: int, path: Path) -> None:
        # Or one `sudo quath-device token` would lock the device's own user out of its key.
        if os.geteuid() == 0:
            owner = (path if path.exists() else path.parent).stat()
            with suppress(OSError):
                os.fchown(descriptor, owner.st_uid, owner.st_gid)

    def sync_directory(path: Path) -> None:
        try:
            with _opened(path) as descriptor:
                os.fsync(descriptor)
        except OSError as error:
            # These two say that the file system has nothing to sync.
            if error.errno not in (errno.EINVAL, errno.EROFS):
                raise StorageError(f"cannot sync {path}: {error.strerror}") from error

    @contextmanager
    def locked(directory: Path, deadline: Deadline) -> Iterator[None]:
        """Lock the directory itself: unlike a lock file, that needs no room and no writing."""
        try:
            descriptor = os.open(directory, os.O_RDONLY)
        except OSError as error:
            raise StorageError(f"cannot open {directory}: {error.strerror}") from error
        try:
            patience = Deadline(deadline.remaining)
            while not _try_lock(descriptor, directory):
                if not patience.remaining:
                    raise StorageError(f"another process keeps {directory} locked")
                time.sleep(_LOCK_POLL)
            try:
                yield
            finally:
                # Closing is not enough, if a fork has copied the descriptor meanwhile.
                fcntl.flock(descriptor, fcntl.LOCK_UN)
        finally:
            os.close(descriptor)

    def _try_lock(descriptor: int, directory: Path) -> bool:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError as error:
            raise StorageError(f"cannot lock {directory}: {error.strerror}") from error
        return True

    @contextmanager
    def _opened(path: Path) -> Iterator[int]:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            yield descriptor
        finally:
            os.close(descriptor)
