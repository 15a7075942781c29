"""The console, on threads of its own. A download gets one more, so that it holds up no page."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from importlib import import_module
from typing import Any, TypeVar

from django.conf import settings
from django.contrib.auth import SESSION_KEY
from django.db import Error, close_old_connections, connection
from django.http import parse_cookie

from quath_site.dispatch import Dispatcher
from quath_site.serving.bodies import Unreadable, spool_upload
from quath_site.serving.streaming import stream
from registry.api.replies import UNAVAILABLE, Environ, Reply, problem
from registry.monitoring.counters import counters

T = TypeVar("T")

THREADS = 4
MAX_DOWNLOADS = 8
#: A page is made even if its client has gone, so the number of connections is no bound.
MAX_WAITING = 256

_BUSY = problem(
    503, f"{MAX_DOWNLOADS} downloads are running. Try again when one ends.", ("Retry-After", "10")
)
_CROWDED = problem(503, "Too many pages are waiting. Try again.", ("Retry-After", "5"))
_places = threading.BoundedSemaphore(MAX_WAITING)
_threads = ThreadPoolExecutor(THREADS, "console")
# These pages wait for the provider, which must not keep a local Owner out by hanging.
_SIGN_ON = "/admin/login/sso/"
_sign_on = threading.BoundedSemaphore(32), ThreadPoolExecutor(2, "sign-on")
_downloads = threading.BoundedSemaphore(MAX_DOWNLOADS)
application = Dispatcher()


async def serve(environ: Environ, protocol: Any) -> None:
    loop = asyncio.get_running_loop()
    body = await spool_upload(environ, protocol, partial(_in_thread, _is_signed_in, environ))
    with body:
        reply, download = await _in_thread(_page, environ | {"wsgi.input": body})
    if download is None:
        protocol.response_bytes(*reply)
        return
    transport = protocol.response_stream(reply.status, reply.headers)
    thread = ThreadPoolExecutor(1, "download")
    sent = loop.run_in_executor(thread, _send, download, transport, loop)
    thread.shutdown(wait=False)
    await sent


async def _in_thread(work: Callable[[Environ], T], environ: Environ) -> T:
    places, threads = _sign_on if _SIGN_ON in environ.get("PATH_INFO", "") else (_places, _threads)
    if not places.acquire(blocking=False):
        counters.add("console", _CROWDED.status, 0)
        raise Unreadable(_CROWDED)
    try:
        return await asyncio.get_running_loop().run_in_executor(threads, work, environ)
    finally:
        places.release()


def _is_signed_in(environ: Environ) -> bool:
    key = parse_cookie(environ.get("HTTP_COOKIE", "")).get(settings.SESSION_COOKIE_NAME)
    close_old_connections()
    try:
        # The first use of the console loads the secret with which sessions are signed.
        application.console  # noqa: B018
        return SESSION_KEY in import_module(settings.SESSION_ENGINE).SessionStore(key)
    except Error:
        raise Unreadable(UNAVAILABLE) from None


def _page(environ: Environ) -> tuple[Reply, Any]:
    """A whole page, or the head of a download and the response that is still to be read."""
    head: list[Any] = []

    def start_response(status: str, headers: list[tuple[str, str]], _: object = None) -> Any:
        # Django starts a cookie's value with a space.
        head[:] = int(status[:3]), [(name, value.strip()) for name, value in headers]

    response: Any = application.show_console(environ, start_response)
    is_download = getattr(response, "streaming", False) and not getattr(
        response, "file_to_stream", None
    )
    if is_download and _downloads.acquire(blocking=False):
        # What the end of a request does for this thread's connection.
        close_old_connections()
        return Reply(*head), response
    try:
        return _BUSY if is_download else Reply(head[0], head[1], b"".join(response)), None
    finally:
        if hasattr(response, "close"):
            response.close()


def _send(response: Any, transport: Any, loop: asyncio.AbstractEventLoop) -> None:
    try:
        with closing(connection), closing(response):
            stream(iter(response), transport, loop)
    finally:
        _downloads.release()
