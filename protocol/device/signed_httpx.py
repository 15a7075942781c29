"""A signed call, as httpx's authentication flows."""

import io
from collections.abc import AsyncGenerator, AsyncIterator, Generator, ItemsView, Iterator, KeysView
from typing import Any, cast

import httpx

from protocol.device.bodies import Body, Copy, body_of
from protocol.device.signing import SIGNATURE_HEADERS, Call


def sync_flow(call: Call, request: httpx.Request) -> Generator[httpx.Request, httpx.Response, None]:
    while True:
        sent = _signed(call, request, _body(request.stream))
        response = yield sent
        if not _must_repeat(call, sent, response):
            break
        response.close()
        request = _dropped(response)
    if call.mutual:
        check = call.check(response.status_code, response.headers)
        for chunk in cast(httpx.SyncByteStream, _raw(response)):
            check.add(chunk)
        response.close()
        _refill(response, check.body())


async def async_flow(
    call: Call, request: httpx.Request
) -> AsyncGenerator[httpx.Request, httpx.Response]:
    from anyio.to_thread import run_sync

    while True:
        if isinstance(stream := request.stream, httpx.SyncByteStream):
            body = await run_sync(_body, stream)
        else:
            copy = Copy()
            async for chunk in stream:
                copy.add(chunk)
            body = await run_sync(copy.body)
        sent = await run_sync(_signed, call, request, body)
        response = yield sent
        if not await run_sync(_must_repeat, call, sent, response):
            break
        await response.aclose()
        request = _dropped(response)
    if call.mutual:
        check = call.check(response.status_code, response.headers)
        async for chunk in cast(httpx.AsyncByteStream, _raw(response)):
            check.add(chunk)
        await response.aclose()
        _refill(response, check.body())


class _Stream(httpx.SyncByteStream, httpx.AsyncByteStream):
    def __init__(self, body: Body) -> None:
        self.body = body

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.body)

    async def __aiter__(self) -> AsyncIterator[bytes]:
        for chunk in self.body:
            yield chunk


class _HeadersOfOneHop(httpx.Headers):
    """Shows the signature to a transport, and leaves it out of a copy.

    httpx follows a redirect with a copy of the headers, and does not ask the flow first.
    """

    def __init__(self, headers: httpx.Headers, signature: dict[str, str]) -> None:
        super().__init__(headers)
        self._signature = signature

    def _all(self) -> httpx.Headers:
        headers = httpx.Headers(self)
        headers.update(self._signature)
        return headers

    @property
    def raw(self) -> list[tuple[bytes, bytes]]:
        return self._all().raw

    def keys(self) -> KeysView[str]:
        return self._all().keys()

    def items(self) -> ItemsView[str, str]:
        return self._all().items()

    def multi_items(self) -> list[tuple[str, str]]:
        return self._all().multi_items()

    def __getitem__(self, key: str) -> str:
        return self._all()[key]

    def __contains__(self, key: Any) -> bool:
        return key in self._all()


def _body(stream: object) -> Body:
    if isinstance(stream, _Stream):
        return stream.body
    # A file that can be read where it lies needs no copy.
    source = getattr(stream, "_stream", None)
    return body_of(source if isinstance(source, bytes | io.IOBase) else stream)


def _signed(call: Call, request: httpx.Request, body: Body) -> httpx.Request:
    headers = request.headers.copy()
    for name in SIGNATURE_HEADERS:
        headers.pop(name, None)
    if headers.pop("Transfer-Encoding", None) or len(body) or "Content-Length" in headers:
        headers["Content-Length"] = str(len(body))
    method, url = request.method, request.url
    if not isinstance(request.stream, httpx.ByteStream):
        # The caller may send the same request again, and its own stream may now be spent.
        request.stream = _Stream(body)
    signed = httpx.Request(method, url, stream=request.stream, extensions=request.extensions)
    if isinstance(signed.stream, httpx.ByteStream):
        signed.read()
    signed.headers = _HeadersOfOneHop(headers, call.sign(method, str(url), body.digest, headers))
    return signed


def _must_repeat(call: Call, sent: httpx.Request, response: httpx.Response) -> bool:
    asked = [one.request for one in (*response.history, response)]
    urls = [str(request.url) for request in asked[asked.index(sent) :]]
    return call.must_repeat(urls, response.status_code, response.headers)


def _raw(response: httpx.Response) -> httpx.SyncByteStream | httpx.AsyncByteStream:
    """If a hook or a mock has read the answer, what is checked is what the caller will get."""
    return httpx.ByteStream(response.content) if response.is_stream_consumed else response.stream


def _dropped(response: httpx.Response) -> httpx.Request:
    """httpx reads a 401 before it goes on, however long it is."""
    _refill(response, b"")
    return response.request


def _refill(response: httpx.Response, body: bytes) -> None:
    if not response.is_stream_consumed:
        response.stream, response.is_closed = httpx.ByteStream(body), False
        if response.headers.pop("Content-Encoding", None):
            response.headers["Content-Length"] = str(len(body))
