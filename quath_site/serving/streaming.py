"""Sending a download from its thread, at the pace of its reader."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from granian.rsgi import ProtocolClosed, ProtocolError

STALLED_READER_SECONDS = 60
# Granian can only end a stream as if it were whole, so the file itself must say that it is not.
INTERRUPTED = b"\r\nINCOMPLETE: this download was interrupted. Download it again.\r\n"

logger = logging.getLogger(__name__)


def stream(chunks: Iterator[bytes], transport: Any, loop: asyncio.AbstractEventLoop) -> None:
    async def send(chunk: bytes) -> bool:
        with suppress(ProtocolClosed, ProtocolError):
            await transport.send_bytes(chunk)
            return True
        return False

    try:
        for chunk in chunks:
            sending = asyncio.run_coroutine_threadsafe(send(chunk), loop)
            if not sending.result(STALLED_READER_SECONDS):
                return
    except Exception:
        logger.exception("A download was interrupted")
        asyncio.run_coroutine_threadsafe(send(INTERRUPTED), loop)
