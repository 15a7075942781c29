"""The middleware for WSGI."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from http import HTTPStatus
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from protocol.service.bodies import HeldAnswer, HeldBody, kept_private, stated_length
from protocol.service.guard import (
    IDENTITY_KEY,
    Denied,
    Head,
    Headers,
    Middleware,
    gate_headers,
    identity_of,
    wsgi_target,
)
from protocol.service.introspection import Verified


class WsgiMiddleware(Middleware[WSGIApplication]):
    """Sets `environ["quath.identity"]`, and the two headers that a proxy's gate would set."""

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        environ.pop("HTTP_QUATH_DEVICE_ID", None)
        environ.pop("HTTP_QUATH_SCOPE", None)
        # WSGI gives a path's bytes as Latin-1, but applications route on them as UTF-8.
        path = _bytes_of(environ, "PATH_INFO").decode(errors="replace")
        if path in self._public:
            return self._app(environ, start_response)
        head = Head.of_environ(environ, lambda: _target(environ))
        with ExitStack() as cleanup:
            try:
                admitted, forbidden = self._judge(head, path)
                if isinstance(admitted, Verified) and not forbidden:
                    self._check_body(head, environ, cleanup)
            except Denied as denied:
                return _denying(denied)(environ, start_response)
            environ[IDENTITY_KEY] = identity = identity_of(admitted)
            environ["HTTP_QUATH_DEVICE_ID"], environ["HTTP_QUATH_SCOPE"] = gate_headers(identity)
            app = _denying(forbidden) if forbidden else self._app
            if not isinstance(admitted, Verified):
                return app(environ, start_response)
            if admitted.answer_key:
                # Or whoever is on the path could ask for an encoding, and then strip its header.
                environ["HTTP_ACCEPT_ENCODING"] = "identity"
                answer = HeldAnswer(admitted.answer_key, head.method)
                return _answer_signed(app, environ, start_response, answer)

            def start(status: str, headers: Headers, exc_info: Any = None, /) -> Any:
                return start_response(status, kept_private(headers), exc_info)

            chunks = _closed_by(cleanup, app(environ, start))
            return _Closing(chunks, cleanup.pop_all().close)

    def _check_body(self, head: Head, environ: WSGIEnvironment, cleanup: ExitStack) -> None:
        length = stated_length(environ.get("CONTENT_LENGTH") or "")
        if length is None and not environ.get("wsgi.input_terminated"):
            length = 0
        body = HeldBody(head, self._guard.max_body, length)
        cleanup.callback(body.close)
        body.fill(environ["wsgi.input"].read, length)
        # The framing is not signed, so the application is told only what was checked.
        environ.pop("HTTP_TRANSFER_ENCODING", None)
        environ.update({"wsgi.input": body.file, "CONTENT_LENGTH": str(body.size)})


class _Closing:
    """Unlike a generator, it cleans up even if the server never starts to read it."""

    def __init__(self, chunks: Iterable[bytes], close: Callable[[], None]) -> None:
        self._chunks = chunks
        self.close = close

    def __iter__(self) -> Iterator[bytes]:
        return iter(self._chunks)


def _bytes_of(environ: WSGIEnvironment, name: str) -> bytes:
    return str(environ.get(name, "")).encode("latin-1")


def _target(environ: WSGIEnvironment) -> str:
    return wsgi_target(environ, _bytes_of(environ, "SCRIPT_NAME") + _bytes_of(environ, "PATH_INFO"))


def _closed_by(cleanup: ExitStack, chunks: Iterable[bytes]) -> Iterable[bytes]:
    if close := getattr(chunks, "close", None):
        cleanup.callback(close)
    return chunks


def _denying(denied: Denied) -> WSGIApplication:
    def application(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        start_response(f"{denied.status.value} {denied.status.phrase}", denied.headers)
        return [denied.body]

    return application


def _answer_signed(
    app: WSGIApplication,
    environ: WSGIEnvironment,
    start_response: StartResponse,
    answer: HeldAnswer,
) -> Iterable[bytes]:
    started: list[tuple[str, Headers]] = []

    def start(status: str, headers: Headers, exc_info: Any = None, /) -> Callable[[bytes], None]:
        # Half of one answer must not be signed as the start of another.
        if exc_info and answer.has_begun:
            raise exc_info[1].with_traceback(exc_info[2])
        started.append((status, headers))
        return answer.add

    with ExitStack() as cleanup:
        answer.fill(_closed_by(cleanup, app(environ, start)))
    line, headers = started[-1]
    status, headers, body = answer.signed(int(line[:3]), headers)
    if status != int(line[:3]):
        line = f"{status} {HTTPStatus(status).phrase}"
    start_response(line, headers)
    return [body]
