"""The default broker: a folder with a file for each message.

It stands in for kombu's, where a file that is half written or damaged stops the worker.
A file is `quath-message-1`, a space, the SHA-256 of the rest in hex, a newline, and JSON.
"""

import hashlib
import logging
import time
from pathlib import Path
from queue import Empty
from typing import Any
from uuid import uuid4

from kombu.transport import virtual
from kombu.utils.json import dumps, loads

MAX_MESSAGE_SIZE = 1024 * 1024

logger = logging.getLogger(__name__)


def _header(content: bytes) -> bytes:
    return b"quath-message-1 " + hashlib.sha256(content).hexdigest().encode()


class Channel(virtual.Channel):
    def _folder(self) -> Path:
        folder = Path(self.connection.client.transport_options["folder"])
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder

    def _files(self) -> list[Path]:
        """Oldest first. The folder is one installation's, which has one queue."""
        return sorted(path for path in self._folder().glob("*.msg") if path.is_file())

    def _put(self, queue: str, message: dict[str, Any], **options: Any) -> None:
        content = dumps(message).encode()
        draft = self._folder() / f"{time.time_ns()}-{uuid4().hex}.new"
        try:
            draft.write_bytes(_header(content) + b"\n" + content)
            draft.rename(draft.with_suffix(".msg"))
        finally:
            draft.unlink(missing_ok=True)

    def _get(self, queue: str, timeout: float | None = None) -> Any:
        for path in self._files():
            try:
                with path.open("rb") as file:
                    # Of several workers, the one whose unlink succeeds has the message.
                    path.unlink()
                    header, _, content = file.read(MAX_MESSAGE_SIZE).partition(b"\n")
            except OSError:
                continue
            if header == _header(content):
                return loads(content)
            logger.warning("Dropped the message %s: damaged, or of a newer version", path.name)
        raise Empty

    def _size(self, queue: str) -> int:
        return len(self._files())

    def _purge(self, queue: str) -> int:
        files = self._files()
        for path in files:
            path.unlink(missing_ok=True)
        return len(files)


class Transport(virtual.Transport):
    Channel = Channel
    driver_type = driver_name = "filesystem"
    polling_interval = 0.25
    # So that a full disk is waited out like a broker that is down.
    connection_errors: Any = (*virtual.Transport.connection_errors, OSError)
