"""Reading an exported audit trail from a folder or a zip file."""

import codecs
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from tqdm import tqdm

from protocol.errors import Malformed, NotAuthentic, QuathError
from protocol.transparency.checkpoints import MAX_NOTE_SIZE, Checkpoint, VerifierKey
from protocol.transparency.exports import CHECKPOINT, EVENTS, PROOFS, VKEY, Verified, verify_export
from protocol.transparency.leaves import MAX_LEAF_SIZE


def read_key(path: Path) -> VerifierKey:
    with path.open("rb") as file:
        return _key(file, str(path))


def read_checkpoint(path: Path, key: VerifierKey) -> Checkpoint:
    with path.open("rb") as file:
        text = _saved_text(file, str(path))
    try:
        return key.open(text.encode() + b"\n")
    except QuathError as error:
        raise type(error)(f"{path}: {error}") from None


def verify_path(
    path: Path, key: VerifierKey, since: Checkpoint | None = None, *, progress: bool = False
) -> Verified:
    try:
        with ExitStack() as stack:
            files = _open_export(path, stack)
            # 1. The checkpoint is signed by the auditor's key, whatever key came with it.
            checkpoint = key.open(files[CHECKPOINT][0].read(MAX_NOTE_SIZE + 1))
            if VKEY in files and _key(files[VKEY][0], f"the export's {VKEY}") != key:
                raise NotAuthentic(f"the export's {VKEY} is not the key that you gave")
            events, size = files[EVENTS]
            bar = stack.enter_context(progress_bar("Verifying", size, "B", shown=progress))
            proofs = _lines(files[PROOFS][0], PROOFS) if PROOFS in files else None
            return verify_export(checkpoint, _lines(events, EVENTS, bar), proofs, since)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        # A damaged zip can also send zipfile to an offset that does not exist.
        if isinstance(error, OSError) and (error.filename or path.is_dir()):
            raise
        raise Malformed(f"{path} is neither a folder nor a readable zip file: {error}") from None


def progress_bar(title: str, total: int | None, unit: str, *, shown: bool) -> Any:
    # The delay keeps a short run's output to its result.
    return tqdm(desc=title, total=total, unit=unit, unit_scale=True, delay=0.5, disable=not shown)


def _open_export(path: Path, stack: ExitStack) -> dict[str, tuple[IO[bytes], int]]:
    """Each of the export's files, open, with its size."""
    files: dict[str, tuple[IO[bytes], int]] = {}
    names = (EVENTS, CHECKPOINT, VKEY, PROOFS)
    if path.is_dir():
        for name in names:
            if (path / name).exists():
                file = stack.enter_context((path / name).open("rb"))
                files[name] = file, os.fstat(file.fileno()).st_size
    else:
        archive = stack.enter_context(zipfile.ZipFile(path))
        for entry in archive.infolist():
            # A second entry of one name could be the one that the auditor unpacks and reads.
            if entry.filename not in names or entry.filename in files:
                raise Malformed(f"{path} has a stray entry {entry.filename!r}: unpack it first")
            files[entry.filename] = stack.enter_context(archive.open(entry)), entry.file_size
    if missing := [name for name in (EVENTS, CHECKPOINT) if name not in files]:
        raise Malformed(f"{path} is not an export: it has no {missing[0]}")
    return files


def _lines(file: IO[bytes], name: str, bar: Any = None) -> Iterator[bytes]:
    while line := file.readline(2 * MAX_LEAF_SIZE):
        if not line.endswith(b"\n"):
            raise Malformed(f"{name} is cut short in a line, or has a line that is too long")
        if line.endswith(b"\r\n"):
            raise Malformed(f"{name} was saved again with Windows line ends: use the original")
        if bar is not None:
            bar.update(len(line))
        yield line[:-1]


def _key(file: IO[bytes], name: str) -> VerifierKey:
    text = _saved_text(file, name)
    try:
        return VerifierKey.parse("".join(text.split()))  # Mail programs wrap long lines.
    except Malformed as error:
        raise Malformed(f"{name}: {error}") from None


def _saved_text(file: IO[bytes], name: str) -> str:
    """Keys and checkpoints are kept for years, and pass through mail, editors and PowerShell."""
    data = file.read(2 * MAX_NOTE_SIZE)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        # A guess is safe here: a wrong one fails the signature or the key's ID.
        text = data.decode("cp1252", errors="replace")
    if not text.strip():
        raise Malformed(f"{name} is empty")
    return "\n".join(line.strip() for line in text.strip().splitlines())
