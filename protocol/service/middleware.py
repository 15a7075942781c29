"""WSGI and ASGI middleware that let in only devices with a good token."""

import json
import logging
from collections.abc import Awaitable, Callable, Iterable, MutableMapping
from http import HTTPStatus
from typing import Any, Generic, NamedTuple, TypeVar
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from anyio.to_thread import run_sync

from protocol.authorization import bearer_token
from protocol.host.errors import Unavailable
from protocol.service.introspection import Identity, Introspector, checked_scopes

__all__ = ["AsgiMiddleware", "WsgiMiddleware"]

App = TypeVar("App")
Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
AsgiApplication = Callable[[Message, Receive, Send], Awaitable[None]]
#: The scopes that every request needs, or a function from its method and path to them.
Required = Iterable[str] | Callable[[str, str], Iterable[str]]

IDENTITY_KEY = "quath.identity"
_IDENTITY_HEADERS = (b"quath-device-id", b"quath-scope")
_POLICY_VIOLATION = 1008

logger = logging.getLogger("quath.middleware")


class _Denial(NamedTuple):
    status: HTTPStatus
    header: tuple[str, str]

    @property
    def body(self) -> bytes:
        return json.dumps({"title": self.status.phrase, "status": self.status.value}).encode()

    @property
    def headers(self) -> list[tuple[str, str]]:
        return [
            ("Content-Type", "application/problem+json"),
            ("Content-Length", str(len(self.body))),
            ("Cache-Control", "no-store"),
            self.header,
        ]


class _Guard(Generic[App]):
    def __init__(
        self,
        app: App,
        introspector: Introspector,
        *,
        scopes: Required = (),
        public: Iterable[str] = (),
    ) -> None:
        """`public` lists the exact paths that need no token."""
        if isinstance(public, str):
            raise TypeError(f"public paths are a list, such as [{public!r}]")
        self._app = app
        self._introspector = introspector
        self._scopes = scopes if callable(scopes) else checked_scopes(scopes)
        self._public = frozenset(public)

    def _judge(self, authorization: str, method: str, path: str) -> Identity | _Denial:
        if (token := bearer_token(authorization)) is None:
            return _Denial(HTTPStatus.UNAUTHORIZED, ("WWW-Authenticate", "Bearer"))
        try:
            identity = self._introspector.check(token)
        except Unavailable as error:
            logger.error("A token could not be checked: %s", error)
            return _Denial(HTTPStatus.SERVICE_UNAVAILABLE, ("Retry-After", "5"))
        if identity is None:
            challenge = 'Bearer error="invalid_token"'
            return _Denial(HTTPStatus.UNAUTHORIZED, ("WWW-Authenticate", challenge))
        scopes = self._scopes
        required = checked_scopes(scopes(method, path)) if callable(scopes) else scopes
        if not required <= identity.scopes:
            challenge = f'Bearer error="insufficient_scope", scope="{" ".join(sorted(required))}"'
            return _Denial(HTTPStatus.FORBIDDEN, ("WWW-Authenticate", challenge))
        return identity


def _header_values(identity: Identity) -> tuple[str, str]:
    return str(identity.device_id), " ".join(sorted(identity.scopes))


class WsgiMiddleware(_Guard[WSGIApplication]):
    """Sets `environ["quath.identity"]`, and the two headers that a proxy's gate would set."""

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        environ.pop("HTTP_QUATH_DEVICE_ID", None)
        environ.pop("HTTP_QUATH_SCOPE", None)
        # WSGI gives a path's bytes as Latin-1, but applications route on them as UTF-8.
        path = environ.get("PATH_INFO", "").encode("latin-1").decode(errors="replace")
        if path in self._public:
            return self._app(environ, start_response)
        method = environ["REQUEST_METHOD"].upper()
        verdict = self._judge(environ.get("HTTP_AUTHORIZATION", ""), method, path)
        if isinstance(verdict, _Denial):
            start_response(f"{verdict.status.value} {verdict.status.phrase}", verdict.headers)
            return [verdict.body]
        environ[IDENTITY_KEY] = verdict
        environ["HTTP_QUATH_DEVICE_ID"], environ["HTTP_QUATH_SCOPE"] = _header_values(verdict)
        return self._app(environ, start_response)


class AsgiMiddleware(_Guard[AsgiApplication]):
    """Sets `scope["quath.identity"]` and the same two headers. A WebSocket is checked once."""

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        headers = [
            (name, value)
            for name, value in scope["headers"]
            if name.lower().replace(b"_", b"-") not in _IDENTITY_HEADERS
        ]
        scope = {**scope, "headers": headers}
        if (path := _path_in_application(scope)) in self._public:
            return await self._app(scope, receive, send)
        # Two headers are joined, as WSGI servers join them, into something that is no token.
        authorization = b",".join(v for name, v in headers if name.lower() == b"authorization")
        method = scope.get("method", "GET").upper()
        verdict = await run_sync(self._judge, authorization.decode("latin-1"), method, path)
        if isinstance(verdict, _Denial):
            return await _deny(verdict, scope, send)
        scope[IDENTITY_KEY] = verdict
        headers += zip(_IDENTITY_HEADERS, map(str.encode, _header_values(verdict)), strict=True)
        return await self._app(scope, receive, send)


def _path_in_application(scope: Message) -> str:
    """The path less the mount point, which is what routers match, and what WSGI gives."""
    path: str = scope["path"]
    root = scope.get("root_path", "").rstrip("/")
    return path.removeprefix(root) if f"{path}/".startswith(f"{root}/") else path


async def _deny(denial: _Denial, scope: Message, send: Send) -> None:
    if scope["type"] != "http":
        await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
        return
    headers = [(name.lower().encode(), value.encode()) for name, value in denial.headers]
    await send({"type": "http.response.start", "status": denial.status.value, "headers": headers})
    await send({"type": "http.response.body", "body": denial.body})
