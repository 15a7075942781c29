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
from registry.api.replies import UNAVAILABLE, Reply
from registry.events.origins import is_trusted_proxy, origin_of
from registry.monitoring.requests import observe
from registry.operations import installation

REQUEST_ID_HEADER = "Quath-Request-Id"
_STATUS_LINES = {status.value: f"{status.value} {status.phrase}" for status in HTTPStatus}


class Dispatcher:
    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        if environ["PATH_INFO"].startswith(api.API_PREFIXES):
            return _send(self.answer_api([environ])[0], start_response)
        try:
            console = self._console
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

    def answer_api(self, environs: list[WSGIEnvironment]) -> list[Reply]:
        started = time.perf_counter()
        handled = api.handle(environs)
        seconds = time.perf_counter() - started
        return [
            _observed(environ, route, reply, seconds)
            for environ, (route, reply) in zip(environs, handled, strict=True)
        ]

    @cached_property
    def _console(self) -> WSGIHandler:
        # Made at first use, so that a process can start while the database is down.
        settings.SECRET_KEY = installation.session_secret()
        return WSGIHandler()


def _observed(environ: WSGIEnvironment, route: str, reply: Reply, seconds: float) -> Reply:
    origin = origin_of(environ)
    observe(route, environ["REQUEST_METHOD"], reply.status, seconds, origin)
    return Reply(reply.status, [*reply.headers, (REQUEST_ID_HEADER, origin.request_id)], reply.body)


def _send(reply: Reply, start_response: StartResponse) -> list[bytes]:
    start_response(_STATUS_LINES[reply.status], reply.headers)
    return [reply.body]
