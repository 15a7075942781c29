import asyncio
import hashlib
import sys
import tracemalloc
from io import BytesIO
from unittest import mock

import httpx
import pytest
from django.core.exceptions import ImproperlyConfigured
from django.http import StreamingHttpResponse
from rest_framework.parsers import JSONParser
from rest_framework.response import Response
from rest_framework.test import APIRequestFactory
from rest_framework.views import APIView

from protocol.host.errors import Unavailable
from protocol.service.drf import QuathAuthentication
from protocol.service.introspection import Introspector
from protocol.service.middleware import AsgiMiddleware, WsgiMiddleware
from protocol.signatures.answers import verify_answer
from protocol.signatures.digests import content_digest
from protocol.signatures.requests import sign_request
from tests.support.faults import down, network

pytestmark = pytest.mark.once
ORIGIN = "https://readings.test"
URL = f"{ORIGIN}/readings?bed=4"
BODY = b'{"pulse": 61}'
JSON = {"Content-Type": "application/json"}


def only(*kinds):
    return pytest.mark.parametrize("service", kinds, indirect=True)


def signed(token, method="POST", url=URL, body=BODY, **options):
    """What a listener captures, and the key that only the device has."""
    content_type = JSON if body else {}
    signing = sign_request(
        token, 0, method, url, content_digest(body), *content_type.values(), **options
    )
    headers = signing.headers | content_type
    return {"method": method, "url": url, "headers": headers, "content": body}, signing.answer_key


def require_genuine(key, status, headers, body):
    names = "signature_input", "signature", "content_digest", "content_type"
    headers = httpx.Headers(headers)
    check = verify_answer(key, status, **{n: headers.get(n.replace("_", "-")) for n in names})
    check.update(body)
    check.verify()


def environ_of(request, stream):
    headers = {f"HTTP_{k.upper().replace('-', '_')}": v for k, v in request["headers"].items()}
    return headers | {
        "REQUEST_METHOD": request["method"],
        "RAW_URI": request["url"].removeprefix(ORIGIN),
        "CONTENT_TYPE": headers.get("HTTP_CONTENT_TYPE", ""),
        "wsgi.input": stream,
        "wsgi.input_terminated": True,
    }


def scope_of(request, kind="http"):
    headers = [(k.lower().encode(), v.encode()) for k, v in request["headers"].items()]
    path = {"path": "/readings", "raw_path": b"/readings", "query_string": b"bed=4"}
    method = {"method": request["method"]} if kind == "http" else {}
    return {"type": kind, "headers": headers, **path, **method}


@pytest.fixture
def introspector(memory):
    return Introspector("https://quath.test", "a", "b", transport=memory)


def test_a_signed_request_gets_in_once(service, token):
    request, _ = signed(token)
    answer = service.start().send(**request)
    assert answer.json()[:2] == [str(token.client_id), hashlib.sha256(BODY).hexdigest()]
    assert answer.headers["Cache-Control"] == "private"
    assert "Signature" not in answer.headers
    replay = service.send(**request)
    assert replay.status_code == 401
    assert replay.headers["WWW-Authenticate"] == 'Signature error="invalid_token"'
    assert service.seen == ["/readings"]


def test_a_captured_request_is_good_for_nothing_else(service, token, memory):
    request, _ = signed(token)
    forwarded = {
        "X-Forwarded-Host": "readings.test",
        "X-Forwarded-Method": "POST",
        "X-Forwarded-Uri": "/readings?bed=4",
        "X-Original-Uri": "/readings?bed=4",
        "Request-Uri": "/readings?bed=4",
        "Raw-Uri": "/readings?bed=4",
        "Forwarded": "host=readings.test",
        "Host": "readings.test",
        # A good bearer does not make up for a bad signature.
        "Authorization": f"Bearer {token.to_text()}",
    }
    for headers in (request["headers"], request["headers"] | forwarded):
        stolen = request | {"headers": headers}
        for other in ("firmware.test", "readings.test:8443"):
            assert service.start(other).send(**stolen).status_code == 401
        service.start()
        for change in [
            {"url": f"{ORIGIN}/firmware?bed=4"},
            {"url": f"{ORIGIN}/readings%3Fbed=4"},
            {"url": f"{ORIGIN}/readings?bed=5"},
            {"url": f"{ORIGIN}/readings"},
            {"method": "PUT"},
            {"headers": headers | {"Content-Type": "text/csv"}},
            {"headers": headers | {"Content-Digest": content_digest(b"{}")}, "content": b"{}"},
        ]:
            assert service.send(**stolen | change).status_code == 401, change
    memory.advance(120)
    assert service.send(**request).status_code == 401
    assert service.seen == []
    # None of that has spent it.
    memory.advance(-120)
    assert service.send(**request).status_code == 200


def test_another_body_never_reaches_the_application(service, token):
    service.start()
    for body, sent in [(BODY, b'{"pulse": 16}'), (BODY, b""), (BODY, BODY + b" "), (b"", BODY)]:
        request, _ = signed(token, body=body, mutual=True)
        answer = service.send(**request | {"content": sent})
        assert answer.status_code == 401 and "Content-Digest" in answer.text
        assert "Signature" not in answer.headers
    assert service.seen == []


@only("wsgi", "asgi", "drf-asgi")
def test_a_chunked_body_arrives_whole(service, token):
    request, _ = signed(token)
    answer = service.start().send(**request | {"content": iter([BODY[:4], BODY[4:]])})
    assert answer.json()[1] == hashlib.sha256(BODY).hexdigest()


def test_paths_are_signed_as_they_are_sent(service, token):
    def status(signed_path, sent_path=None):
        request, _ = signed(token, "GET", ORIGIN + signed_path, b"")
        return service.send(**request | {"url": ORIGIN + (sent_path or signed_path)}).status_code

    service.start()
    plain = ["", "/a%20b", "/%C3%A9%E6%97%A5?q=%c3%a9+%20%2F", "/a:b@c;d=1,2", "/100%25", "/a%3Fb"]
    assert [status(path) for path in plain] == [200] * 6
    assert service.seen == ["/", "/a b", "/é日", "/a:b@c;d=1,2", "/100%", "/a?b"]
    assert status("/a%2Fb", "/a/b") == status("/a%2Fb", "/a%252Fb") == 401
    if service.kind.endswith("wsgiref"):
        assert status("/a%2Fb") == 401
    else:
        assert [status("/a%2Fb"), status("/%c3%a9"), status("/a/b", "/a%2Fb")] == [200, 200, 401]


def test_bearers_pass_until_signatures_are_required(service, token, memory):
    bearer = "GET", URL, {"Authorization": f"Bearer {token.to_text()}"}
    other_label = {"Signature-Input": "cdn=()", "Signature": "cdn=:AAAA:"}
    assert service.start().send("GET", URL, bearer[2] | other_label).status_code == 200
    assert service.start(None).send(**signed(token)[0]).status_code == 401
    memory.requests.clear()
    answer = service.start(require_signed=True).send(*bearer)
    assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (401, "Signature")
    assert [request.url.path for request in memory.requests] == ["/api/v1/introspect"]
    assert service.send(**signed(token)[0]).status_code == 200


def test_answers_are_signed_when_asked(service, token, monkeypatch):
    def status(method="GET"):
        request, key = signed(token, method, body=b"", mutual=True)
        answer = service.send(**request)
        require_genuine(key, answer.status_code, answer.headers, answer.content)
        assert "Content-Encoding" not in answer.headers
        assert "no-store" in answer.headers["Cache-Control"]
        return answer.status_code

    service.start().padding = 1000
    assert [status(), status("HEAD")] == [200, 200]
    monkeypatch.setattr("protocol.service.bodies.MAX_SIGNED_ANSWER", 1000)
    assert status() == 500
    service.start(scopes=["admin"])
    assert status() == 403


def test_a_long_body_a_full_disk_and_an_outage_are_told_apart(service, token, memory):
    assert service.start(max_body=len(BODY) - 1).send(**signed(token)[0]).status_code == 413
    service.start(max_body=len(BODY))
    with mock.patch("tempfile.SpooledTemporaryFile.write", side_effect=OSError("full")):
        assert service.send(**signed(token)[0]).status_code == 503
    with network(memory, down):
        assert service.send(**signed(token)[0]).status_code == 503
    assert service.seen == []
    assert service.send(**signed(token)[0]).status_code == 200


def test_the_body_is_not_read_for_a_bad_signature(introspector, token):
    request, _ = signed(token)
    statuses, options = [], {"authority": "other.test"}

    async def send(message):
        statuses.append(message.get("status"))

    wsgi = WsgiMiddleware(None, introspector, **options)
    wsgi(environ_of(request, None), lambda status, _: statuses.append(status))
    asyncio.run(AsgiMiddleware(None, introspector, **options)(scope_of(request), None, send))
    assert statuses == ["401 Unauthorized", 401, None]


@pytest.mark.parametrize("kind", ["wsgi", "asgi"])
@pytest.mark.parametrize("limit", [2**25, 2**25 - 1])
def test_a_large_body_is_not_held_in_memory(kind, limit, introspector, token):
    pieces, sizes = [bytes(2**16)] * 2**9, []
    request, _ = signed(token, body=pieces)
    left = iter(pieces)

    def wsgi(environ, start_response):
        sizes.extend(map(len, iter(lambda: environ["wsgi.input"].read(2**16), b"")))
        return []

    async def asgi(scope, receive, send):
        while not sizes or (sizes[-1] and sum(sizes) < 2**25):
            sizes.append(len((await receive())["body"]))

    async def receive():
        chunk = next(left, b"")
        return {"type": "http.request", "body": chunk, "more_body": bool(chunk)}

    options = {"authority": "readings.test", "max_body": limit}
    tracemalloc.start()
    try:
        if kind == "wsgi":
            stream = type("Stream", (), {"read": lambda *_: next(left, b"")})()
            answer = WsgiMiddleware(wsgi, introspector, **options)(
                environ_of(request, stream), mock.Mock()
            )
            getattr(answer, "close", list)()
        else:
            guarded = AsgiMiddleware(asgi, introspector, **options)
            asyncio.run(guarded(scope_of(request), receive, mock.AsyncMock()))
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()
    assert sum(sizes) == (2**25 if limit == 2**25 else 0)


def test_half_an_answer_is_never_signed(introspector, token):
    def application(environ, start_response):
        start_response("200 OK", [])
        yield b"half"
        try:
            raise KeyError
        except KeyError:
            start_response("500 Oops", [], sys.exc_info())

    environ = environ_of(signed(token, mutual=True)[0], BytesIO(BODY))
    with pytest.raises(KeyError):
        WsgiMiddleware(application, introspector, authority="readings.test")(environ, None)


def test_a_websocket_opens_once_and_its_acceptance_is_signed(introspector, token):
    async def application(scope, receive, send):
        await send({"type": "websocket.accept"})

    request, key = signed(token, "GET", URL.replace("https", "wss"), b"", mutual=True)
    guarded = AsgiMiddleware(application, introspector, authority="readings.test")
    send = mock.AsyncMock()
    for opening in (request, request, signed(token, "GET")[0]):
        asyncio.run(guarded(scope_of(opening, "websocket"), None, send))
    accepted, *refused = (call.args[0] for call in send.await_args_list)
    require_genuine(key, 101, accepted["headers"], b"")
    assert [message["type"] for message in refused] == ["websocket.close"] * 2


class Echo(APIView):
    authentication_classes = [QuathAuthentication]
    permission_classes = []
    parser_classes = [JSONParser]

    def post(self, request):
        return Response(request.data)

    def put(self, request):
        return Echo.as_view()(_as_post(request._request))

    def get(self, request):
        return StreamingHttpResponse([b"a", b"b"])


def _as_post(request):
    request.method = "POST"
    return request


def django_request(request):
    headers = {name: value for name, value in request["headers"].items() if name not in JSON}
    target = request["method"], request["url"], request["content"]
    return APIRequestFactory().generic(*target, "application/json", headers=headers)


@only("drf-asgi")
def test_drf_parses_the_checked_body_and_signs_a_stream(service, token):
    service.start()
    for method in ("POST", "PUT"):
        assert Echo.as_view()(django_request(signed(token, method)[0])).data == {"pulse": 61}
    logged = django_request(signed(token)[0])
    assert logged.body == BODY
    assert Echo.as_view()(logged).data == {"pulse": 61}
    request, key = signed(token, "GET", body=b"", mutual=True)
    answer = Echo.as_view()(django_request(request))
    require_genuine(key, 200, [*answer.items()], b"ab")
    assert b"".join(answer) == b"ab"


@only("drf-asgi")
def test_drf_refuses_a_body_that_something_else_has_consumed(service, token):
    service.start()
    headers = signed(token, body=b"")[0]["headers"]
    request = APIRequestFactory().post(URL, {"dose": "9"}, "multipart", headers=headers)
    assert request.POST["dose"] == "9"
    with pytest.raises(ImproperlyConfigured, match=r"request\.POST"):
        Echo.as_view()(request)
    unframed = django_request(signed(token)[0])
    del unframed.META["CONTENT_LENGTH"]
    assert not unframed.POST
    assert Echo.as_view()(unframed).status_code == 401


def verify(introspector, token):
    headers = signed(token, body=b"", mutual=True)[0]["headers"]
    fields = {name.lower().replace("-", "_"): value for name, value in headers.items()}
    target = {"method": "POST", "authority": "readings.test", "target": "/readings?bed=4"}
    return introspector.verify(**target, **fields, content_type="not/covered")


@pytest.mark.parametrize(
    "change",
    [{"active": 1}, {"token_type": "Bearer"}, {"sub": "x"}, {"answer_key": ""}, {"answer_key": 1}],
)
def test_a_doubtful_verdict_is_no_verdict(introspector, memory, token, change):
    def altered(request, deliver):
        assert b"content_type" not in request.content
        return httpx.Response(200, json=deliver(request).json() | change)

    with network(memory, altered), pytest.raises(Unavailable):
        verify(introspector, token)


def test_a_lost_verdict_is_not_made_into_a_replay(introspector, memory, token):
    memory.requests.clear()
    with network(memory, mock.Mock(side_effect=httpx.ReadError(""))), pytest.raises(Unavailable):
        verify(introspector, token)
    assert len(memory.requests) == 1


def test_mistakes_in_configuration_stop_start_up(introspector):
    for options in [
        {"require_signed": True},
        {"authority": ""},
        {"authority": "a.test/readings"},
        {"authority": ["a.test"]},
        {"max_body": "1M"},
    ]:
        with pytest.raises((TypeError, ValueError), match=r"authority|max_body"):
            WsgiMiddleware(None, introspector, **options)
