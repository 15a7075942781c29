"""What granian runs: the WSGI application behind an event loop that does all the waiting.

A request gets a thread only once its whole body has come, so slow clients tie up no worker. Token
checks, the rest of the API and the console each have their own threads, so none starves another.
"""

import asyncio
import gc
import io
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from granian.rsgi import ProtocolClosed, ProtocolError

from protocol.messages import MAX_MESSAGE_SIZE, Kind
from quath_site.serving.batching import Batcher
from quath_site.serving.deadlines import Deadlines
from quath_site.serving.streaming import stream
from quath_site.wsgi import application
from registry.api.application import API_PREFIXES
from registry.api.replies import UNAVAILABLE, Reply, problem, too_large
from registry.api.tokens import GATE_PREFIX, is_check
from registry.events.tallies import tallies
from registry.store.sharing import MAX_TOGETHER

API_THREADS = 4
CHECK_THREADS = 2
CONSOLE_THREADS = 4
# A database can stall without closing its connections. Past these, the answer is 503.
CHECK_SECONDS = 10
API_SECONDS = 40
API_BODY_SECONDS = 30
CONSOLE_BODY_SECONDS = 120
CONSOLE_BODY_LIMIT = 16 * 1024 * 1024
DRAIN_SECONDS = 1

_STAMP = bytes([Kind.STAMP])
_TOO_SLOW = problem(408, "The request's body came too slowly.", ("Connection", "close"))
_CUT_SHORT = problem(400, "The request's body was cut short.", ("Connection", "close"))
_BASE_ENVIRON = {
    "SCRIPT_NAME": "",
    "wsgi.errors": sys.stderr,
    "wsgi.multiprocess": True,
    "wsgi.multithread": True,
    "wsgi.run_once": False,
    "wsgi.version": (1, 0),
}

_deadlines = Deadlines()


class Front:
    def __init__(self) -> None:
        self._api = ThreadPoolExecutor(API_THREADS, "api")
        self._console = ThreadPoolExecutor(CONSOLE_THREADS, "console")
        checkers = ThreadPoolExecutor(CHECK_THREADS, "check")
        self._checks = Batcher(application.answer_api, checkers, MAX_TOGETHER, CHECK_SECONDS)
        self._stamps = Batcher(application.answer_api, self._api, MAX_TOGETHER, API_SECONDS)
        self._others = Batcher(application.answer_api, self._api, 1, API_SECONDS)

    async def __rsgi__(self, scope: Any, protocol: Any) -> None:
        environ = _environ(scope)
        path, loop = environ["PATH_INFO"], asyncio.get_running_loop()
        is_api = path.startswith(API_PREFIXES)
        if path.startswith(GATE_PREFIX):
            # A proxy may pass on the length of a body that it does not send.
            reply = None
        elif is_api:
            reply = await _receive(environ, protocol, MAX_MESSAGE_SIZE, API_BODY_SECONDS)
        else:
            reply = await _receive(environ, protocol, CONSOLE_BODY_LIMIT, CONSOLE_BODY_SECONDS)
        if reply is None and is_api:
            reply = await self._answer_api(environ)
        elif reply is None:
            reply = await loop.run_in_executor(self._console, _run_console, environ, protocol, loop)
        if reply:
            protocol.response_bytes(*reply)

    async def _answer_api(self, environ: dict[str, Any]) -> Reply:
        try:
            if is_check(environ["PATH_INFO"]):
                return await self._checks.submit(environ)
            batcher = self._stamps if _is_quick_stamp(environ) else self._others
            return await batcher.submit(environ)
        except TimeoutError:
            return UNAVAILABLE

    def __rsgi_del__(self, loop: asyncio.AbstractEventLoop) -> None:
        # A worker process ends without running `atexit`.
        self._api.submit(tallies.flush).result()


def _is_quick_stamp(environ: dict[str, Any]) -> bool:
    """One signature of SLH-DSA would hold up a whole batch."""
    body = environ["wsgi.input"]
    kind = body.read(1)
    body.seek(0)
    return bool(kind == _STAMP and environ["PATH_INFO"].startswith("/api/v1/messages/ml-dsa-"))


def _environ(scope: Any) -> dict[str, Any]:
    host, _, port = scope.server.rpartition(":")
    environ: dict[str, Any] = _BASE_ENVIRON | {
        "REQUEST_METHOD": scope.method,
        "PATH_INFO": scope.path.encode().decode("latin-1"),
        "QUERY_STRING": scope.query_string,
        "REMOTE_ADDR": scope.client.rpartition(":")[0].strip("[]"),
        "SERVER_NAME": host,
        "SERVER_PORT": port,
        "SERVER_PROTOCOL": f"HTTP/{scope.http_version}",
        "wsgi.url_scheme": scope.scheme,
    }
    for name, value in scope.headers.items():
        if key := _wsgi_name(name):
            environ[key] = f"{environ[key]},{value}" if key in environ else value
    return environ


@lru_cache(maxsize=64)
def _wsgi_name(header: str) -> str | None:
    # In WSGI an underscore would pose as a hyphen, past a proxy that strips the real header.
    if "_" in header:
        return None
    key = header.upper().replace("-", "_")
    return key if key in ("CONTENT_LENGTH", "CONTENT_TYPE") else f"HTTP_{key}"


async def _receive(
    environ: dict[str, Any], protocol: Any, limit: int, seconds: float
) -> Reply | None:
    """Put the whole body in `environ`, or return the refusal."""
    declared = (
        None if "HTTP_TRANSFER_ENCODING" in environ else int(environ.get("CONTENT_LENGTH", 0))
    )
    body: IO[bytes] = io.BytesIO()
    try:
        if declared is None or MAX_MESSAGE_SIZE < declared <= limit:
            body = SpooledTemporaryFile(MAX_MESSAGE_SIZE)  # noqa: SIM115
            await _deadlines.within(seconds, _copy(protocol, body, limit))
        elif 0 < declared <= limit:
            body.write(await _deadlines.within(seconds, protocol()))
    except TimeoutError:
        return _TOO_SLOW
    except (ProtocolClosed, ProtocolError):
        return _CUT_SHORT
    if max(declared or 0, body.tell()) > limit:
        await _drain(protocol)
        return too_large(limit)
    if body.tell() < (declared or 0):
        return _CUT_SHORT
    environ["CONTENT_LENGTH"] = str(body.tell())
    body.seek(0)
    environ["wsgi.input"] = body
    return None


async def _copy(protocol: Any, body: IO[bytes], limit: int) -> None:
    async for chunk in protocol:
        body.write(chunk)
        if body.tell() > limit:
            return


async def _drain(protocol: Any) -> None:
    """Closing on a client that is still sending would show it a reset, and not our 413."""
    with suppress(TimeoutError, ProtocolClosed, ProtocolError):
        async with asyncio.timeout(DRAIN_SECONDS):
            async for _ in protocol:
                pass


def _run_console(
    environ: dict[str, Any], protocol: Any, loop: asyncio.AbstractEventLoop
) -> Reply | None:
    """A page is returned whole. A download is sent from this thread, which has its connection."""
    head: list[Any] = []

    def start_response(status: str, headers: list[tuple[str, str]], _: object = None) -> Any:
        # Django starts a cookie's value with a space.
        head[:] = int(status[:3]), [(name, value.strip()) for name, value in headers]

    response = application(environ, start_response)
    try:
        if getattr(response, "streaming", False) and not getattr(response, "file_to_stream", None):
            stream(iter(response), protocol.response_stream(*head), loop)
            return None
        return Reply(head[0], head[1], b"".join(response))
    finally:
        environ["wsgi.input"].close()
        if hasattr(response, "close"):
            response.close()


front = Front()
# What start-up loaded stays for good, so the collector need not walk it again and again.
gc.freeze()
gc.set_threshold(10_000)
