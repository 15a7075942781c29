"""`client.get(url, auth=...)` for httpx and for requests."""

from collections.abc import AsyncGenerator, Generator
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import urlsplit

import httpx

from protocol.device.device import Device
from protocol.host.wire import require_tls
from protocol.permissions import permissions_for

__all__ = ["HttpxAuth", "RequestsAuth"]

Prepared = TypeVar("Prepared")


class _Bearer:
    def __init__(
        self, device: Device, permission: str | None = None, *, allow_http: bool = False
    ) -> None:
        permissions_for(permission)
        self._device = device
        self._permission = permission
        self._allow_http = allow_http

    def _header(self, scheme: str, host: str | None) -> str:
        if not self._allow_http:
            require_tls(scheme, host)
        return f"Bearer {self._device.token(self._permission)}"


class HttpxAuth(_Bearer, httpx.Auth):
    """For `httpx.Client` and `httpx.AsyncClient`. After a 401 it stamps and sends once more."""

    def sync_auth_flow(
        self, request: httpx.Request
    ) -> Generator[httpx.Request, httpx.Response, None]:
        sent = self._authorize(request)
        response = yield request
        if self._may_repeat(request, response, sent):
            self._authorize(request)
            yield request

    async def async_auth_flow(
        self, request: httpx.Request
    ) -> AsyncGenerator[httpx.Request, httpx.Response]:
        from anyio.to_thread import run_sync

        sent = await run_sync(self._authorize, request)
        response = yield request
        if self._may_repeat(request, response, sent):
            await run_sync(self._authorize, request)
            yield request

    def _authorize(self, request: httpx.Request) -> str:
        header = self._header(request.url.scheme, request.url.host)
        request.headers["Authorization"] = header
        return header

    def _may_repeat(self, request: httpx.Request, response: httpx.Response, sent: str) -> bool:
        # After a redirect to another origin, the 401 is not about the token.
        if response.status_code != 401 or response.request.headers.get("Authorization") != sent:
            return False
        self._device.discard(sent.removeprefix("Bearer "))
        # A streamed body is spent, and sending what is left of it would lose data silently.
        return isinstance(request.stream, httpx.ByteStream)


class RequestsAuth(_Bearer):
    """For requests, which need not be installed. After a 401 it stamps and sends once more."""

    def __call__(self, request: Prepared) -> Prepared:
        prepared: Any = request
        url = urlsplit(prepared.url)
        prepared.headers["Authorization"] = self._header(url.scheme, url.hostname)
        prepared.register_hook("response", self._repeat_after_401)
        return request

    def _repeat_after_401(self, response: Any, **options: Any) -> Any:
        sent = response.request.headers.get("Authorization", "")
        # requests drops the header on a redirect to another origin, which must not get it back.
        if response.status_code != 401 or not sent.startswith("Bearer "):
            return response
        self._device.discard(sent.removeprefix("Bearer "))
        again = response.request.copy()
        if not _rewound(again):
            return response
        response.close()
        url = urlsplit(again.url)
        again.headers["Authorization"] = self._header(url.scheme, url.hostname)
        repeated = response.connection.send(again, **options)
        repeated.history.append(response)
        return repeated


def _rewound(request: Any) -> bool:
    from requests.exceptions import UnrewindableBodyError
    from requests.utils import rewind_body

    if request.body is None or isinstance(request.body, bytes | str):
        return True
    with suppress(UnrewindableBodyError):
        rewind_body(request)
        return True
    return False
