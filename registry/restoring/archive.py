"""The backup file: a zip of `manifest.json`, the database and, usually, the master key."""

import hashlib
import json
import shutil
import zipfile
import zlib
from datetime import datetime
from pathlib import Path
from typing import IO

from protocol.host.storage import open_private
from registry.errors import OperationError

DATABASE, MASTER_KEY = "quath.sqlite3", "master.key"
_MANIFEST = "manifest.json"
_FORMAT, _VERSION = "quath-backup", 1
_MAX_MANIFEST_SIZE = 64 * 1024
# What zipfile and a manifest of the wrong shape can raise.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, NotImplementedError, OverflowError,
    RuntimeError, TypeError, ValueError,
)  # fmt: skip


def write(file: IO[bytes], database: Path, master_key: str | None, made_at: datetime) -> None:
    digests = {DATABASE: _digest(database)}
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(database, DATABASE)
        if master_key is not None:
            archive.writestr(_private(MASTER_KEY, made_at), master_key)
            digests[MASTER_KEY] = hashlib.sha256(master_key.encode()).hexdigest()
        manifest = {
            "format": _FORMAT,
            "version": _VERSION,
            "made_at": made_at.isoformat(),
            "sha256": digests,
        }
        archive.writestr(_private(_MANIFEST, made_at), json.dumps(manifest, indent=2))


def unpack(path: Path, folder: Path) -> None:
    """Put the database, and the master key if there is one, in `folder`, checked."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise OperationError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            digests = _read_manifest(archive, path)
            # Only our own two names, so that nothing in the file chooses where we write.
            for name in [DATABASE, MASTER_KEY] if MASTER_KEY in digests else [DATABASE]:
                _extract(archive, name, folder / name)
                if _digest(folder / name) != digests[name]:
                    raise ValueError
    except _DAMAGE:
        raise OperationError(f"{path} is damaged, or is not a Quath backup.") from None


def _read_manifest(archive: zipfile.ZipFile, path: Path) -> dict[str, str]:
    with _open(archive, _MANIFEST) as member:
        manifest = json.loads(member.read(_MAX_MANIFEST_SIZE))
    if manifest["format"] != _FORMAT or manifest["version"] < 1:
        raise ValueError
    if manifest["version"] > _VERSION:
        raise OperationError(f"{path} was made by a newer version of Quath. Install that.")
    return dict(manifest["sha256"])


def _open(archive: zipfile.ZipFile, name: str) -> IO[bytes]:
    member = archive.getinfo(name)
    # zipfile inflates the other methods without a bound, and seeks to any offset it is told.
    is_usual = member.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if not is_usual or not 0 <= member.header_offset < archive.start_dir:
        raise ValueError
    return archive.open(member)


def _extract(archive: zipfile.ZipFile, name: str, target: Path) -> None:
    size = archive.getinfo(name).file_size
    if size > shutil.disk_usage(target.parent).free:
        raise OperationError(f"The backup needs {size:,} bytes, and the disk has less room.")
    with _open(archive, name) as member, open(target, "xb", opener=open_private) as file:
        shutil.copyfileobj(member, file)


def _private(name: str, moment: datetime) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name, moment.timetuple()[:6])
    member.external_attr = 0o600 << 16
    return member


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
