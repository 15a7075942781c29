"""Running a server for the length of a benchmark."""

import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import httpx


class Server(NamedTuple):
    port: int
    process_group: int

    def pause(self) -> None:
        """So that its background work does not slow another server's turn."""
        os.killpg(self.process_group, signal.SIGSTOP)

    @contextmanager
    def awake(self) -> Iterator[None]:
        os.killpg(self.process_group, signal.SIGCONT)
        try:
            yield
        finally:
            self.pause()


@contextmanager
def listening(command: list[str], environment: Mapping[str, str], port: int) -> Iterator[Server]:
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, process_group=0
        )
        try:
            deadline = time.monotonic() + 120
            while not _answers(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise RuntimeError(f"the server did not start:\n{log.read()}")
                time.sleep(0.2)
            yield Server(port, process.pid)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGCONT)
            process.terminate()
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                # A granian that has been paused can hang on its way out.
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()


def _answers(port: int) -> bool:
    try:
        httpx.get(f"http://127.0.0.1:{port}/healthz")
    except httpx.TransportError:
        return False
    return True
