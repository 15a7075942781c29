"""`client.get(url, auth=...)` for httpx and for requests."""

from collections.abc import AsyncGenerator, Generator
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import urlsplit

import httpx

from protocol.device import signed_httpx, signed_requests
from protocol.device.cache import Use
from protocol.device.device import Device, Replacement
from protocol.device.signing import Call
from protocol.errors import QuathError
from protocol.host.wire import require_tls
from protocol.permissions import permissions_for

__all__ = ["HttpxAuth", "RequestsAuth"]

Prepared = TypeVar("Prepared")


class _Auth:
    def __init__(
        self,
        device: Device,
        permission: str | None = None,
        *,
        allow_http: bool = False,
        sign: bool = False,
        signed_answers: bool = False,
    ) -> None:
        """`sign` sends a signature in place of the token.

        `signed_answers` signs too, and raises `NotAuthentic` unless the service signed its answer.
        """
        self._device = device
        self._use = Use(permissions_for(permission), signs=bool(sign or signed_answers))
        self._allow_http = allow_http
        self._signed_answers = signed_answers

    def _call(self, url: str) -> Call:
        return Call(self._device, self._use, url, self._signed_answers, self._allow_http)

    def _header(self, scheme: str, host: str | None) -> str:
        if not self._allow_http:
            require_tls(scheme, host)
        return f"Bearer {self._device.held(self._use).text}"

    def _replacement(self, sent: str, service: str, repeatable: bool) -> Replacement | None:
        """What to send the request again with. If it cannot be, the next one gets the new token."""
        try:
            new = self._device.replacement(sent.removeprefix("Bearer "), self._use, service)
        except QuathError:
            if repeatable:
                raise
            return None
        return new if repeatable else None


class HttpxAuth(_Auth, httpx.Auth):
    """For `httpx.Client` and `httpx.AsyncClient`. After a 401 it stamps and sends once more."""

    def sync_auth_flow(
        self, request: httpx.Request
    ) -> Generator[httpx.Request, httpx.Response, None]:
        if self._use.signs:
            yield from signed_httpx.sync_flow(self._call(str(request.url)), request)
            return
        self._authorize(request)
        response = yield request
        if _is_refused(request, response) and (new := self._authorize_again(request)):
            response = yield request
            if not _is_refused(request, response):
                new.accepted()

    def async_auth_flow(
        self, request: httpx.Request
    ) -> AsyncGenerator[httpx.Request, httpx.Response]:
        if self._use.signs:
            return signed_httpx.async_flow(self._call(str(request.url)), request)
        return self._async_bearer_flow(request)

    async def _async_bearer_flow(
        self, request: httpx.Request
    ) -> AsyncGenerator[httpx.Request, httpx.Response]:
        from anyio.to_thread import run_sync

        await run_sync(self._authorize, request)
        response = yield request
        if _is_refused(request, response) and (
            new := await run_sync(self._authorize_again, request)
        ):
            response = yield request
            if not _is_refused(request, response):
                new.accepted()

    def _authorize(self, request: httpx.Request) -> None:
        request.headers["Authorization"] = self._header(request.url.scheme, request.url.host)

    def _authorize_again(self, request: httpx.Request) -> Replacement | None:
        # A streamed body is spent, and sending what is left of it would lose data silently.
        repeatable = isinstance(request.stream, httpx.ByteStream)
        sent, service = request.headers["Authorization"], request.url.netloc.decode()
        if new := self._replacement(sent, service, repeatable):
            request.headers["Authorization"] = f"Bearer {new.token.text}"
        return new


def _is_refused(request: httpx.Request, response: httpx.Response) -> bool:
    # After a redirect to another origin, the 401 is not about the token.
    sent = response.request.headers.get("Authorization")
    return response.status_code == 401 and sent == request.headers["Authorization"]


class RequestsAuth(_Auth):
    """For requests, which need not be installed. After a 401 it stamps and sends once more."""

    def __call__(self, request: Prepared) -> Prepared:
        prepared: Any = request
        if self._use.signs:
            signed_requests.attach(self._call(prepared.url), prepared)
            return request
        url = urlsplit(prepared.url)
        prepared.headers["Authorization"] = self._header(url.scheme, url.hostname)
        prepared.register_hook("response", self._repeat_after_401)
        return request

    def _repeat_after_401(self, response: Any, **options: Any) -> Any:
        sent = response.request.headers.get("Authorization", "")
        # requests drops the header on a redirect to another origin, which must not get it back.
        if response.status_code != 401 or not sent.startswith("Bearer "):
            return response
        again = response.request.copy()
        url = urlsplit(again.url)
        if not self._allow_http:
            require_tls(url.scheme, url.hostname)
        if not (new := self._replacement(sent, url.netloc, _rewound(again))):
            return response
        response.close()
        again.headers["Authorization"] = f"Bearer {new.token.text}"
        repeated = response.connection.send(again, **options)
        repeated.history.append(response)
        if repeated.status_code != 401:
            new.accepted()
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
