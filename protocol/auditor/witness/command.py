"""Starting a witness, and what it tells its operator."""

import asyncio
import logging
import signal
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from protocol.auditor.keys import key_from
from protocol.auditor.witness.folder import VKEY, Folder
from protocol.auditor.witness.rules import Witness
from protocol.auditor.witness.serving import serve
from protocol.errors import Malformed, QuathError
from protocol.transparency.checkpoints import LogKey


def run_witness(path: Path, logs: Sequence[str], bind: str, name: str | None) -> None:
    """Until it is interrupted. It may be killed at any moment."""
    keys = [key_from(log, LogKey) for log in logs]
    if any(key.name == name for key in keys):
        raise Malformed("a witness cannot have its log's name")
    with _listen(bind) as listener, suppress(KeyboardInterrupt):
        folder = Folder(path, name)
        if any(key.name == folder.cosigner.verifier.name for key in keys):
            raise Malformed("--log takes the log's key, and that is this witness's own")
        logging.Formatter.converter = time.gmtime
        logging.basicConfig(
            level=logging.INFO, format="%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S UTC"
        )
        # As a container's first process, it would otherwise ignore this.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        address = f"{bind.rpartition(':')[0]}:{listener.getsockname()[1]}"
        print(*_introduction(folder, keys), f"Listening on http://{address}", sep="\n", flush=True)
        asyncio.run(_serve_until_ended(Witness(folder, keys), listener))


async def _serve_until_ended(witness: Witness, listener: socket.socket) -> None:
    """From here on, a signal that raised would do so in the middle of somebody's request."""
    serving = asyncio.create_task(serve(witness, listener))
    with suppress(NotImplementedError):  # Windows
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, serving.cancel)
    with suppress(asyncio.CancelledError):
        await serving


def _listen(bind: str) -> socket.socket:
    host, _, port = bind.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65536):
        raise Malformed("--bind takes HOST:PORT, such as 0.0.0.0:7380 or [::1]:7380")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), int(port)), family=family)
    except (OSError, TypeError) as error:
        raise QuathError(f"cannot listen on {bind}: {error}") from None


def _introduction(folder: Folder, keys: list[LogKey]) -> list[str]:
    own = folder.cosigner.verifier
    lines = [
        f"{'New witness:' if folder.is_new else 'Witness:':17}{own.name}",
        f"Key fingerprint: {own.fingerprint.hex()}",
        f"Verifier key:    {folder.path / VKEY}",
    ]
    with folder.held() as latest:
        for origin in dict.fromkeys([*(key.name for key in keys), *latest]):
            trusted = [key for key in keys if key.name == origin]
            lines.append(f"{'Log:' if trusted else 'Former log:':17}{origin}")
            lines += [f"  Fingerprint:   {key.fingerprint.hex()}" for key in trusted]
            if origin in latest:
                size = latest[origin].checkpoint.size
                lines.append(f"  Cosigned:      {size:,} events, in {folder.copy_of(origin)}")
    return lines
