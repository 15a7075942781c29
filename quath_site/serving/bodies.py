"""Reading a request's body on the event loop, so that a slow client holds no thread."""

import asyncio
import io
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import lru_cache
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from granian.rsgi import ProtocolClosed, ProtocolError

from registry.api.application import MAX_BODY_SIZE
from registry.api.replies import Environ, Reply, problem, too_large

BODY_SECONDS = 30
UPLOAD_SECONDS = 120
MAX_UPLOAD_SIZE = 16 * 1024 * 1024
DRAIN_SECONDS = 1

_CLOSE = ("Connection", "close")
_TOO_SLOW = problem(408, "The request's body came too slowly.", _CLOSE)
_CUT_SHORT = problem(400, "The request's body was cut short.", _CLOSE)
_SIGN_IN = problem(413, f"Sign in again before you send more than {MAX_BODY_SIZE} bytes.")


class Unreadable(Exception):
    def __init__(self, reply: Reply) -> None:
        self.reply = reply


async def read_body(environ: Environ, protocol: Any) -> bytes | None:
    """None if it is longer than `MAX_BODY_SIZE`."""
    declared = _declared_size(environ)
    if declared == 0:
        return b""
    if declared is None:
        buffer = io.BytesIO()
        await _within(BODY_SECONDS, _copy(protocol, buffer, MAX_BODY_SIZE))
        body = buffer.getvalue()
    elif declared <= MAX_BODY_SIZE:
        body = await _within(BODY_SECONDS, protocol())
        if len(body) < declared:
            raise Unreadable(_CUT_SHORT)
    if (declared or len(body)) > MAX_BODY_SIZE:
        await _drain(protocol)
        return None
    return body


async def spool_upload(
    environ: Environ, protocol: Any, is_signed_in: Callable[[], Awaitable[bool]]
) -> IO[bytes]:
    """Only someone who has signed in may send more than the API takes, and so use the disk."""
    declared = _declared_size(environ)
    is_large = declared is None or declared > MAX_BODY_SIZE
    limit = MAX_UPLOAD_SIZE if is_large and await is_signed_in() else MAX_BODY_SIZE
    body = SpooledTemporaryFile(MAX_BODY_SIZE)  # noqa: SIM115
    try:
        if declared is None or 0 < declared <= limit:
            await _within(UPLOAD_SECONDS, _copy(protocol, body, limit))
        size = body.tell()
        body.seek(0)
    except OSError as error:
        await _drain(protocol)
        raise Unreadable(problem(507, f"The upload cannot be stored: {error.strerror}.")) from None
    if (whole := max(declared or 0, size)) > limit:
        await _drain(protocol)
        raise Unreadable(_SIGN_IN if whole <= MAX_UPLOAD_SIZE else too_large(MAX_UPLOAD_SIZE))
    if size < whole:
        raise Unreadable(_CUT_SHORT)
    environ["CONTENT_LENGTH"] = str(size)
    return body


def _declared_size(environ: Environ) -> int | None:
    if "HTTP_TRANSFER_ENCODING" in environ:
        return None
    # Granian has checked that it fits 64 bits, but passes more leading zeros than `int` takes.
    return int(environ.get("CONTENT_LENGTH", "0")[-20:])


async def _within(seconds: float, reading: Awaitable[Any]) -> Any:
    task: Any = asyncio.current_task()
    loop = task.get_loop()
    unfinished = _cancelled_at(loop, math.ceil(loop.time() + seconds))
    unfinished.add(task)
    try:
        return await reading
    except asyncio.CancelledError:
        if task in unfinished or task.uncancel():
            raise
        raise Unreadable(_TOO_SLOW) from None
    except (ProtocolClosed, ProtocolError):
        raise Unreadable(_CUT_SHORT) from None
    finally:
        unfinished.discard(task)


@lru_cache(maxsize=4)
def _cancelled_at(loop: asyncio.AbstractEventLoop, second: int) -> set[asyncio.Task[Any]]:
    """One timer for each second's requests. One each would be a tenth of a token check."""
    tasks: set[asyncio.Task[Any]] = set()

    def cancel_all() -> None:
        while tasks:
            tasks.pop().cancel()

    loop.call_at(second, cancel_all)
    return tasks


async def _copy(protocol: Any, body: IO[bytes], limit: int) -> None:
    async for chunk in protocol:
        body.write(chunk)
        if body.tell() > limit:
            return


async def _drain(protocol: Any) -> None:
    """Closing on a client that is still sending would show it a reset, and not our refusal."""
    with suppress(TimeoutError, ProtocolClosed, ProtocolError):
        async with asyncio.timeout(DRAIN_SECONDS):
            async for _ in protocol:
                pass
