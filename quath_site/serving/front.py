"""What granian runs: an event loop that does all the waiting, and answers token checks itself."""

import asyncio
import gc
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

from django.conf import settings

from quath_site.dispatch import mount
from quath_site.serving import pages
from quath_site.serving.bodies import Unreadable, read_body
from registry.api.application import API_PREFIXES, CHECK_PREFIXES, answer
from registry.api.gate import GATE_PREFIX
from registry.events.tallies import tallies

_IS_UNDER_A_SUB_PATH = bool(settings.FORCE_SCRIPT_NAME)


class Front:
    async def __rsgi__(self, scope: Any, protocol: Any) -> None:
        environ = _environ(scope)
        if _IS_UNDER_A_SUB_PATH:
            mount(environ)
        path = environ["PATH_INFO"]
        if not path.startswith(CHECK_PREFIXES):
            environ |= _for_django(scope)
        try:
            if path.startswith(GATE_PREFIX):
                # A proxy may pass on the length of a body that it does not send.
                protocol.response_bytes(*await answer(environ, b""))
            elif path.startswith(API_PREFIXES):
                protocol.response_bytes(*await answer(environ, await read_body(environ, protocol)))
            else:
                await pages.serve(environ, protocol)
        except Unreadable as fault:
            protocol.response_bytes(*fault.reply)

    def __rsgi_del__(self, loop: asyncio.AbstractEventLoop) -> None:
        # A worker process ends without running `atexit`, and Django refuses this thread.
        ThreadPoolExecutor(1).submit(tallies.flush).result()


def _environ(scope: Any) -> dict[str, Any]:
    """All that a token check reads."""
    environ = {
        "REQUEST_METHOD": scope.method,
        "SCRIPT_NAME": "",
        "PATH_INFO": scope.path.encode().decode("latin-1"),
        "REMOTE_ADDR": scope.client.rpartition(":")[0].strip("[]"),
    }
    for name, value in scope.headers.items():
        if key := _wsgi_name(name):
            environ[key] = f"{environ[key]}, {value}" if key in environ else value
    return environ


def _for_django(scope: Any) -> dict[str, Any]:
    host, _, port = scope.server.rpartition(":")
    return {
        "QUERY_STRING": scope.query_string.encode().decode("latin-1"),
        "SERVER_NAME": host,
        "SERVER_PORT": port,
        "SERVER_PROTOCOL": f"HTTP/{scope.http_version}",
        "wsgi.url_scheme": scope.scheme,
        "wsgi.errors": sys.stderr,
        "wsgi.multiprocess": True,
        "wsgi.multithread": True,
        "wsgi.run_once": False,
        "wsgi.version": (1, 0),
    }


@lru_cache(maxsize=64)
def _wsgi_name(header: str) -> str | None:
    # In WSGI an underscore would pose as a hyphen, past a proxy that strips the real header.
    if "_" in header:
        return None
    key = header.upper().replace("-", "_")
    return key if key in ("CONTENT_LENGTH", "CONTENT_TYPE") else f"HTTP_{key}"


front = Front()
tallies.start_flushing()
# What start-up loaded stays for good, so the collector need not walk it again and again.
gc.freeze()
gc.set_threshold(10_000)
