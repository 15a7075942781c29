"""Putting an export on disk, or in a zip file, a piece at a time."""

import os
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from protocol.transparency.exports import CHECKPOINT, EVENTS, PROOFS, VKEY
from registry.errors import OperationError

Files = Iterable[tuple[str, Iterable[bytes]]]


def require_free(folder: Path, names: Iterable[str] = (EVENTS, CHECKPOINT, VKEY, PROOFS)) -> None:
    """An earlier export is evidence, and an archive may be the only copy of its events."""
    if folder.exists() and not folder.is_dir():
        raise OperationError(f"{folder} is not a folder.")
    for name in names:
        if (folder / name).exists():
            raise OperationError(f"{folder} already holds {name}. Name a new folder.")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)


def write_files(folder: Path, files: Files) -> None:
    """All of the files or none, and on disk before this returns."""
    with TemporaryDirectory(dir=folder, prefix=".unfinished-") as scratch:
        written = []
        for name, pieces in files:
            written.append(Path(scratch, name))
            with written[-1].open("wb") as file:
                file.writelines(pieces)
                file.flush()
                os.fsync(file.fileno())
        for path in written:
            path.rename(folder / path.name)
    for path in (folder, folder.absolute().parent):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class _Pipe:
    """Takes what zipfile writes. As it cannot seek, zipfile writes in one pass."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: bytes) -> int:
        self._pieces.append(bytes(data))
        return len(data)

    def flush(self) -> None:
        pass

    close = flush

    def take(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)


def zipped(files: Files) -> Iterator[bytes]:
    pipe = _Pipe()
    with zipfile.ZipFile(pipe, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, pieces in files:
            with archive.open(name, "w", force_zip64=True) as member:
                for piece in pieces:
                    member.write(piece)
                    if data := pipe.take():
                        yield data
    yield pipe.take()
