"""Sending each request to the API or to the console."""

import time
from collections.abc import Iterable
from functools import cached_property
from http import HTTPStatus
from typing import Any
from wsgiref.types import StartResponse, WSGIEnvironment

from django.conf import settings
from django.core.handlers.wsgi import WSGIHandler
from django.db import Error, connection

from registry.api import application as api
from registry.api.gate import GATE_PREFIX
from registry.api.replies import UNAVAILABLE, Reply
from registry.database.lanes import finish
from registry.events.origins import is_trusted_proxy, origin_of
from registry.monitoring.requests import REQUEST_ID_HEADER, observe
from registry.operations import installation

_STATUS_LINES = {status.value: f"{status.value} {status.phrase}" for status in HTTPStatus}


class Dispatcher:
    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        mount(environ)
        if environ["PATH_INFO"].startswith(api.API_PREFIXES):
            return _send(finish(api.answer(environ, _read_body(environ))), start_response)
        return self.show_console(environ, start_response)

    def show_console(
        self, environ: WSGIEnvironment, start_response: StartResponse
    ) -> Iterable[bytes]:
        try:
            console = self.console
        except Error:
            connection.close()
            return _send(UNAVAILABLE, start_response)
        started, origin = time.perf_counter(), origin_of(environ)
        forwarded_https = environ.get("HTTP_X_FORWARDED_PROTO") == "https"
        if forwarded_https and is_trusted_proxy(environ.get("REMOTE_ADDR", "")):
            environ["wsgi.url_scheme"] = "https"
        # So that libraries, such as the sign-in lock-out, see the address that the trail records.
        environ["REMOTE_ADDR"] = origin.source

        def start(status: str, headers: list[tuple[str, str]], *rest: Any) -> Any:
            seconds = time.perf_counter() - started
            observe("console", environ["REQUEST_METHOD"], int(status[:3]), seconds, origin)
            return start_response(status, [*headers, (REQUEST_ID_HEADER, origin.request_id)], *rest)

        return console(environ, start)

    @cached_property
    def console(self) -> WSGIHandler:
        # Made at first use, so that a process can start while the database is down.
        settings.SECRET_KEY = installation.session_secret()
        return WSGIHandler()


def mount(environ: WSGIEnvironment) -> None:
    """Under a sub-path, a proxy may or may not have taken that off the request's path."""
    prefix, path = settings.FORCE_SCRIPT_NAME, environ["PATH_INFO"]
    if prefix and f"{path}/".startswith(f"{prefix}/"):
        environ["SCRIPT_NAME"], environ["PATH_INFO"] = prefix, path[len(prefix) :]


def _read_body(environ: WSGIEnvironment) -> bytes | None:
    """None if it is too long. Unlike Django's, this also reads a chunked body."""
    declared, limit = environ.get("CONTENT_LENGTH") or "", api.MAX_BODY_SIZE
    if environ["PATH_INFO"].startswith(GATE_PREFIX):
        return b""
    if declared.isascii() and declared.isdigit():
        size = int(declared[:20])
        if size > limit:
            return None
    else:
        size = limit + 1 if environ.get("wsgi.input_terminated") else 0
    body: bytes = environ["wsgi.input"].read(size) if size else b""
    return body if len(body) <= limit else None


def _send(reply: Reply, start_response: StartResponse) -> list[bytes]:
    start_response(_STATUS_LINES[reply.status], reply.headers)
    return [reply.body]
