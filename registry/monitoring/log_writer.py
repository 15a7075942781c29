"""Writing the log from a thread of its own, so that a reader who stalls stops nothing else."""

import logging
import os
import select
import threading
import time
from collections import deque

from registry.monitoring.counters import counters

MAX_WAITING_BYTES = 1024 * 1024
FLUSH_SECONDS = 1


class BoundedHandler(logging.Handler):
    """Lines that find no room, or cannot be written, are dropped and counted."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._process = os.getpid()
        self._changed = threading.Condition()
        self._lines: deque[bytes] = deque()
        self._size = 0
        self._writer: threading.Thread | None = None

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = f"{self.format(record)}\n".encode()
        except Exception:
            counters.drop_log_line()
            return
        with self._changed:
            if self._size + len(line) > MAX_WAITING_BYTES:
                counters.drop_log_line()
                return
            self._lines.append(line)
            self._size += len(line)
            self._changed.notify_all()
            if self._writer is None:
                self._writer = threading.Thread(target=self._write_all, name="log", daemon=True)
                self._writer.start()

    def flush(self) -> None:
        # A fork has a copy of its parent's handler, but not the thread.
        if self._process == os.getpid():
            with self._changed:
                self._changed.wait_for(lambda: not self._size, FLUSH_SECONDS)

    def _write_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
                lines = [self._lines.popleft()]
                size = len(lines[0])
                # A pipe keeps a write whole up to this size, whatever other processes write.
                while self._lines and size + len(self._lines[0]) <= select.PIPE_BUF:
                    size += len(self._lines[0])
                    lines.append(self._lines.popleft())
            self._write(b"".join(lines))
            with self._changed:
                self._size -= size
                self._changed.notify_all()

    def _write(self, data: bytes) -> None:
        # Not through `sys.stderr`, whose lock a stalled write would keep from everyone else.
        while data:
            try:
                data = data[os.write(self._descriptor, data) :]
            except BlockingIOError:
                time.sleep(0.05)
            except OSError:
                counters.drop_log_line(data.count(b"\n"))
                return
