"""The middleware for ASGI."""

from collections.abc import Awaitable, Callable, Iterable, MutableMapping
from contextlib import ExitStack
from typing import Any

from anyio.to_thread import run_sync

from protocol.service.bodies import (
    CHUNK_SIZE,
    MAX_IN_MEMORY,
    HeldAnswer,
    HeldBody,
    kept_private,
    stated_length,
)
from protocol.service.guard import (
    IDENTITY_KEY,
    Denied,
    Head,
    Headers,
    Middleware,
    asgi_target,
    gate_headers,
    identity_of,
)
from protocol.service.introspection import Verified

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
AsgiApplication = Callable[[Message, Receive, Send], Awaitable[None]]

_IDENTITY_HEADERS = (b"quath-device-id", b"quath-scope")
_FRAMING_HEADERS = (b"content-length", b"transfer-encoding")
# Ways to answer that would pass the signature by.
_UNSIGNED_WAYS = ("http.response.pathsend", "http.response.zerocopysend", "http.response.trailers")
_POLICY_VIOLATION = 1008


class AsgiMiddleware(Middleware[AsgiApplication]):
    """Sets `scope["quath.identity"]` and the gate's two headers. A WebSocket is checked once."""

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        scope = {**scope, "headers": _without(_IDENTITY_HEADERS, scope["headers"])}
        if (path := _path_in_application(scope)) in self._public:
            return await self._app(scope, receive, send)
        head = _head_of(scope)
        with ExitStack() as cleanup:
            try:
                admitted, forbidden = await run_sync(self._judge, head, path)
                if isinstance(admitted, Verified) and not forbidden:
                    receive = await self._checked_body(head, scope, receive, cleanup)
            except Denied as denied:
                return await _deny(denied, scope, send)
            if isinstance(admitted, Verified):
                if key := admitted.answer_key:
                    # Or whoever is on the path could ask for an encoding, and strip its header.
                    others = _without((b"accept-encoding",), scope["headers"])
                    scope["headers"] = [*others, (b"accept-encoding", b"identity")]
                    send = _signing(HeldAnswer(key, head.method), scope, send)
                else:
                    send = _private(send)
            if forbidden:
                return await _deny(forbidden, scope, send)
            scope[IDENTITY_KEY] = identity = identity_of(admitted)
            values = map(str.encode, gate_headers(identity))
            scope["headers"] += zip(_IDENTITY_HEADERS, values, strict=True)
            return await self._app(scope, receive, send)

    async def _checked_body(
        self, head: Head, scope: Message, receive: Receive, cleanup: ExitStack
    ) -> Receive:
        body = HeldBody(head, self._guard.max_body, stated_length(head.header("content-length")))
        cleanup.callback(body.close)
        if scope["type"] != "http":
            body.finish()
            return receive
        more = True
        while more:
            message = await receive()
            chunk, more = message.get("body", b""), message.get("more_body", False)
            if body.size + len(chunk) > MAX_IN_MEMORY:
                await run_sync(body.add, chunk)
            else:
                body.add(chunk)
        body.finish()
        # The framing is not signed, so the application is told only what was checked.
        length = b"content-length", str(body.size).encode()
        scope["headers"] = [*_without(_FRAMING_HEADERS, scope["headers"]), length]
        # Servers say only once that the client has gone.
        return _replaying(body, receive, message if message["type"] != "http.request" else None)


def _head_of(scope: Message) -> Head:
    def header(name: str) -> str:
        # Two lines are joined, as WSGI servers join them. That makes two tokens into none.
        lines = (value for key, value in scope["headers"] if key.lower() == name.encode())
        return b", ".join(lines).decode("latin-1")

    return Head(scope.get("method", "GET"), lambda: asgi_target(scope), header)


def _without(
    names: tuple[bytes, ...], headers: Iterable[tuple[bytes, bytes]]
) -> list[tuple[bytes, bytes]]:
    return [(key, value) for key, value in headers if key.lower().replace(b"_", b"-") not in names]


def _path_in_application(scope: Message) -> str:
    """The path less the mount point, which is what routers match, and what WSGI gives."""
    path: str = scope["path"]
    root = scope.get("root_path", "").rstrip("/")
    return path.removeprefix(root) if f"{path}/".startswith(f"{root}/") else path


def _replaying(body: HeldBody, receive: Receive, disconnect: Message | None) -> Receive:
    more = True

    async def replay() -> Message:
        nonlocal more
        if not more:
            return disconnect or await receive()
        read = body.file.read
        chunk = await run_sync(read, CHUNK_SIZE) if body.size > MAX_IN_MEMORY else read(CHUNK_SIZE)
        more = body.file.tell() < body.size
        return {"type": "http.request", "body": chunk, "more_body": more}

    return replay


def _private(send: Send) -> Send:
    async def send_private(message: Message) -> None:
        if message["type"] == "http.response.start":
            message = {**message, "headers": _encoded(kept_private(_headers_of(message)))}
        await send(message)

    return send_private


def _signing(answer: HeldAnswer, scope: Message, send: Send) -> Send:
    extensions = scope.get("extensions") or {}
    scope["extensions"] = {
        name: on for name, on in extensions.items() if name not in _UNSIGNED_WAYS
    }
    start: Message = {}

    async def send_signed(message: Message) -> None:
        kind = message["type"]
        if kind == "websocket.accept":
            status = 101 if scope.get("http_version", "1.1").startswith("1") else 200
            _, headers, _ = answer.signed(status, _headers_of(message))
            await send({**message, "headers": _encoded(headers)})
        # These also end the names of a WebSocket's refusal.
        elif kind.endswith("http.response.start"):
            start.update(message)
        elif not kind.endswith("http.response.body"):
            await send(message)
        elif not start:
            # As a server says it, so that an endless answer stops.
            raise BrokenPipeError("the answer has been sent, or was too long to sign")
        else:
            answer.add(message.get("body", b""))
            if answer.too_long or not message.get("more_body", False):
                status, headers, body = answer.signed(start["status"], _headers_of(start))
                await send({**start, "status": status, "headers": _encoded(headers)})
                await send({"type": kind, "body": body})
                start.clear()

    return send_signed


def _headers_of(message: Message) -> Headers:
    headers = message.get("headers") or ()
    return [(name.decode("latin-1"), value.decode("latin-1")) for name, value in headers]


def _encoded(headers: Headers) -> list[tuple[bytes, bytes]]:
    return [(name.lower().encode("latin-1"), value.encode("latin-1")) for name, value in headers]


async def _deny(denied: Denied, scope: Message, send: Send) -> None:
    if scope["type"] != "http":
        await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
        return
    headers = _encoded(denied.headers)
    await send({"type": "http.response.start", "status": denied.status.value, "headers": headers})
    await send({"type": "http.response.body", "body": denied.body})
