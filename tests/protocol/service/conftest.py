"""One small service, behind each of the ways to guard one."""

import asyncio
import hashlib
import json
import threading
from contextlib import ExitStack, contextmanager
from io import BytesIO
from wsgiref.simple_server import WSGIRequestHandler
from wsgiref.simple_server import make_server as plain_server

import httpx
import pytest
from django.core.handlers.asgi import ASGIRequest
from django.core.handlers.base import BaseHandler
from django.core.handlers.wsgi import WSGIRequest
from django.urls import re_path
from rest_framework.response import Response
from rest_framework.views import APIView
from werkzeug.serving import make_server

from protocol.service.drf import HasScopes, QuathAuthentication
from protocol.service.introspection import Introspector
from protocol.service.middleware import AsgiMiddleware, WsgiMiddleware
from protocol.tokens import Token

CREDENTIALS = {"server_url": "https://quath.test", "client_id": "a", "client_secret": "b"}


class Service:
    """Answers with the caller's ID and its body's hash. `seen` has each path let in."""

    def __init__(self, kind, memory, settings, stack):
        self.kind, self.seen, self.padding = kind, [], 0
        self._memory, self._settings, self._stack = memory, settings, stack

    def start(self, authority="readings.test", scopes=("readings:read",), **options):
        options["authority"] = authority
        if self.kind.startswith("drf"):
            introspection = {**CREDENTIALS, "transport": self._memory}
            self._settings.QUATH_INTROSPECTION = introspection | options
            self.app = self._django(scopes)
        else:
            introspector = Introspector(**CREDENTIALS, transport=self._memory)
            guard, app = (
                (AsgiMiddleware, self._asgi)
                if self.kind == "asgi"
                else (WsgiMiddleware, self._wsgi)
            )
            self.app = guard(app, introspector, scopes=scopes, **options)
        if not self.kind.endswith("asgi"):
            self.port = self._stack.enter_context(_serving_wsgi(self.kind, self.app))
        return self

    def send(self, method, url, headers, content=b""):
        """To this service, whatever host the URL names."""
        if self.kind.endswith("asgi"):
            client = httpx.AsyncClient(transport=httpx.ASGITransport(self.app))
            body = content if isinstance(content, bytes) else _asynchronous(content)
            return asyncio.run(client.request(method, url, headers=headers, content=body))
        url = httpx.URL(url).copy_with(scheme="http", host="127.0.0.1", port=self.port)
        with httpx.Client(verify=False, trust_env=False) as client:
            return client.request(method, url, headers=headers, content=content)

    def _answer(self, identity, path, read):
        digest = hashlib.sha256()
        while chunk := read(65536):
            digest.update(chunk)
        self.seen.append(path)
        return [str(identity.device_id), digest.hexdigest(), " " * self.padding]

    def _wsgi(self, environ, start_response):
        path = environ["PATH_INFO"].encode("latin-1").decode()
        stream = WSGIRequest(dict(environ))
        answer = json.dumps(self._answer(environ["quath.identity"], path, stream.read)).encode()
        start_response("200 OK", [("Content-Type", "application/json")])(answer[:5])
        yield answer[5:]

    async def _asgi(self, scope, receive, send):
        body, message = BytesIO(), {"more_body": True}
        while message.get("more_body"):
            body.write((message := await receive())["body"])
        body.seek(0)
        answer = json.dumps(
            self._answer(scope["quath.identity"], scope["path"], body.read)
        ).encode()
        headers = [(b"content-type", b"application/json")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": answer[:5], "more_body": True})
        await send({"type": "http.response.body", "body": answer[5:]})

    def _django(self, scopes):
        service = self

        class View(APIView):
            authentication_classes = [QuathAuthentication]
            permission_classes = [HasScopes]
            required_scopes = scopes

            def get(self, request):
                read = (request.stream or BytesIO()).read
                return Response(service._answer(request.auth, request.path, read))

            post = put = get

        self._settings.ALLOWED_HOSTS = ["*"]
        self._settings.MIDDLEWARE = [
            "django.middleware.gzip.GZipMiddleware",
            "django.middleware.common.CommonMiddleware",
        ]
        urls = type("Urls", (), {"urlpatterns": [re_path("", View.as_view())]})
        handler = BaseHandler()
        handler.load_middleware()

        def respond(request):
            request.urlconf = urls
            return handler.get_response(request)

        def wsgi(environ, start_response):
            response = respond(WSGIRequest(environ))
            start_response(f"{response.status_code} -", [*response.items()])
            return [response.content]

        async def asgi(scope, receive, send):
            body, message = BytesIO(), {"more_body": True}
            while message.get("more_body"):
                body.write((message := await receive())["body"])
            body.seek(0)
            response = await asyncio.to_thread(respond, ASGIRequest(scope, body))
            headers = [(name.encode(), value.encode()) for name, value in response.items()]
            start = {"type": "http.response.start", "status": response.status_code}
            await send(start | {"headers": headers})
            await send({"type": "http.response.body", "body": response.content})

        return asgi if self.kind.endswith("asgi") else wsgi


async def _asynchronous(chunks):
    for chunk in chunks:
        yield chunk


@contextmanager
def _serving_wsgi(kind, app):
    """Werkzeug's server gives the undecoded path, and wsgiref's does not."""
    if kind.endswith("wsgiref"):
        quiet = type("Quiet", (WSGIRequestHandler,), {"log_message": lambda *_: None})
        server = plain_server("127.0.0.1", 0, app, handler_class=quiet)
    else:
        server = make_server("127.0.0.1", 0, app)
    thread = threading.Thread(target=server.serve_forever, args=[0.01])
    thread.start()
    try:
        yield server.server_port
    finally:
        server.shutdown()
        thread.join()
        server.server_close()


@pytest.fixture(params=["wsgi", "wsgiref", "asgi", "drf-wsgi", "drf-wsgiref", "drf-asgi"])
def service(request, memory, settings):
    with ExitStack() as stack:
        yield Service(request.param, memory, settings, stack)


@pytest.fixture
def token(device):
    return Token.from_text(device.token("viewer"))
