"""A request's body that is read twice, for its digest and to send it, in bounded memory."""

import io
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from protocol.host.errors import DeviceError, StorageError
from protocol.signatures.digests import content_digest

CHUNK_SIZE = 64 * 1024
MAX_IN_MEMORY = 1024 * 1024
#: Of a body that has to be copied. An endless stream must not fill the device's disk.
MAX_COPIED = 1024**3


class Body:
    """A binary file, from where it stands to where it now ends, so that a log may go on growing."""

    def __init__(self, file: IO[bytes], owner: object = None) -> None:
        self._file, self._owner = file, owner
        with _storing():
            self._start = file.tell()
            self._size = max(0, file.seek(0, io.SEEK_END) - self._start)
        self.digest = content_digest(self)

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[bytes]:
        done = 0
        while done < self._size:
            with _storing():
                self._file.seek(self._start + done)
                chunk = self._file.read(min(CHUNK_SIZE, self._size - done))
            if not chunk:
                raise StorageError("the body's file has shrunk since its digest was begun")
            done += len(chunk)
            yield chunk


class Copy:
    """Keeps a stream that can be read only once."""

    def __init__(self) -> None:
        self._file = SpooledTemporaryFile(MAX_IN_MEMORY)  # noqa: SIM115
        # A redirect may want it after the call that made it has returned.
        weakref.finalize(self, _close, self._file)

    def add(self, chunk: bytes | str) -> None:
        if self._file.tell() + len(chunk) > MAX_COPIED:
            raise DeviceError(
                f"a stream to sign has at most {MAX_COPIED} bytes: send a binary file, or parts"
            )
        with _storing():
            self._file.write(chunk.encode() if isinstance(chunk, str) else chunk)

    def body(self) -> Body:
        with _storing():
            self._file.seek(0)
        return Body(self._file, self)


def body_of(source: Any) -> Body:
    """Of bytes, text, a file or an iterable of chunks."""
    if isinstance(source, Body):
        return source
    if isinstance(source, str):
        source = source.encode()
    with suppress(TypeError):
        return Body(io.BytesIO(source if isinstance(source, bytes) else memoryview(source)))
    if _is_plain_file(source):
        return Body(source)
    copy = Copy()
    for chunk in _chunks(source):
        copy.add(chunk)
    return copy.body()


def _is_plain_file(source: Any) -> bool:
    if not isinstance(source, io.BufferedIOBase | io.RawIOBase) or not source.seekable():
        return False
    start = source.tell()
    try:
        # Files in /proc and /sys can seek, but do not end where they say.
        end = source.seek(0, io.SEEK_END)
        source.seek(max(0, end - 1))
        return len(source.read(2) or b"") == 1
    except (OSError, ValueError):
        return False
    finally:
        source.seek(start)


def _chunks(source: Any) -> Iterable[bytes | str]:
    if hasattr(source, "read"):
        while chunk := source.read(CHUNK_SIZE):
            yield chunk
    else:
        yield from source


def _close(file: IO[bytes]) -> None:
    with suppress(OSError):
        file.close()


@contextmanager
def _storing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(f"cannot read or keep the body to sign: {error}") from error
