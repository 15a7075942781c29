"""The auth classes as signers, over sockets, against the middleware."""

import asyncio
import gzip
import hashlib
import io
import json
import ssl
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import httpx
import pytest
import requests
import time_machine

from protocol.device import DeviceError, InsecureTransport, StorageError, answers, bodies
from protocol.device.auth import HttpxAuth, RequestsAuth
from protocol.errors import NotAuthentic
from protocol.service.introspection import Introspector
from protocol.service.middleware import AsgiMiddleware, WsgiMiddleware
from tests.protocol.service.conftest import CREDENTIALS, service  # noqa: F401
from tests.support.loopback import serving

pytestmark = pytest.mark.once
NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
SIGN, MUTUAL = {"sign": True}, {"signed_answers": True}
JSON = {"Content-Type": "application/json"}


def with_httpx(url, device, body=b"reading", way=SIGN):
    auth = HttpxAuth(device, "viewer", **way)
    return httpx.post(url, content=body, auth=auth, follow_redirects=True, verify=NO_TLS)


def with_async_httpx(url, device, body=b"reading", way=SIGN):
    async def chunks():
        for chunk in body:
            yield chunk

    async def post():
        content, auth = (
            body if isinstance(body, bytes) else chunks(),
            HttpxAuth(device, "viewer", **way),
        )
        async with httpx.AsyncClient(follow_redirects=True, verify=NO_TLS) as client:
            return await client.post(url, content=content, auth=auth)

    return asyncio.run(post())


def with_requests(url, device, body=b"reading", way=SIGN):
    return requests.post(url, data=body, auth=RequestsAuth(device, "viewer", **way))


each_client = pytest.mark.parametrize("post", [with_httpx, with_async_httpx, with_requests])
each_way = pytest.mark.parametrize("way", [SIGN, MUTUAL], ids=["sign", "mutual"])


class Site:
    """A service behind the middleware, and before that `meddle(target, deliver)`."""

    def __init__(self, memory, stack):
        self.url = stack.enter_context(serving(self._handle))
        self.arrived, self.acted_on, self.replies = [], [], {}
        self.meddle = lambda target, deliver: deliver()
        introspector = Introspector(**CREDENTIALS, transport=memory)
        self._app = WsgiMiddleware(self._act, introspector, authority=self.url)

    def _act(self, environ, start_response):
        self.acted_on.append((environ["PATH_INFO"], environ["wsgi.input"].read()))
        usual = 200, json.dumps({"answer": len(self.acted_on)}).encode(), JSON
        status, body, headers = self.replies.get(environ["PATH_INFO"], usual)
        start_response(f"{status} -", list(headers.items()))
        return [body]

    def _handle(self, handler, body):
        self.arrived.append(handler.headers)

        def app(environ, start_response):
            return self._app(environ | {"RAW_URI": handler.path}, start_response)

        def deliver(**more):
            headers = dict(handler.headers) | more
            request = httpx.Request(
                handler.command, self.url + handler.path, headers=headers, content=body
            )
            response = httpx.WSGITransport(app).handle_request(request)
            return response.status_code, b"".join(response.stream), dict(response.headers)

        status, answer, headers = self.meddle(handler.path, deliver)
        handler.reply(status, answer, headers | {"content-length": len(answer)})

    def signatures(self):
        return [headers["Signature"] for headers in self.arrived if "Signature" in headers]


@pytest.fixture
def sites(memory):
    with ExitStack() as stack:
        yield lambda: Site(memory, stack)


@pytest.fixture
def site(sites):
    return sites()


@each_client
def test_each_middleware_takes_the_request_and_signs_the_answer(
    service,  # noqa: F811
    device,
    credential,
    post,
):
    def relay(handler, body):
        headers = {name: value for name, value in handler.headers.items() if name != "Connection"}
        answer = service.send(handler.command, url + handler.path, headers, body)
        handler.reply(answer.status_code, answer.content, answer.headers)

    with serving(relay) as url:
        service.start(authority=url, require_signed=True)
        answer = post(f"{url}/café au lait?ward=4 b", device, way=MUTUAL)
    assert answer.json()[:2] == [str(credential.client_id), hashlib.sha256(b"reading").hexdigest()]


@each_client
@pytest.mark.parametrize(
    "target", ["", "/?", "/a%2fb?c=%7e", "/[a]|?b[]={c}", "/5%?6%#d", "/a/../b"]
)
def test_a_url_is_signed_as_the_library_spells_it(site, device, post, target):
    assert post(site.url + target, device).status_code == 200
    assert len(site.arrived) == 1


@each_client
def test_a_signing_token_is_never_shown_and_a_bearer_never_signs(memory, site, device, post):
    bearer = device.token("viewer")
    assert post(site.url, device).status_code == 200
    assert "Authorization" not in site.arrived[0]
    assert device.token("viewer") == bearer
    memory.store.require_signed = True
    assert not memory.check(bearer).active
    assert post(site.url, device).status_code == 200
    assert (len(site.arrived), len(memory.store.tokens)) == (2, 2)


@each_client
def test_neither_1970_nor_a_suspend_matters(memory, site, device, post):
    with time_machine.travel(0):
        for asleep in (0, 600, 86_400):
            memory.advance(asleep)
            assert post(site.url, device, way=MUTUAL).status_code == 200
    assert (len(site.arrived), len(memory.store.tokens)) == (3, 2)


@each_client
@each_way
@pytest.mark.parametrize("trouble", ["revoked", "stamped by 1.0", "the clock stood still"])
def test_a_401_is_mended_by_a_new_token(memory, site, credential, device, home, post, way, trouble):
    device = memory.device(home, clock=lambda: 7.0)
    post(site.url, device, way=way)
    if trouble == "revoked":
        memory.store.order_cycle(credential.client_id)
    elif trouble == "stamped by 1.0":
        memory.store._signing.clear()
    else:
        memory.advance(600)
    assert post(site.url, device, iter([b"read", b"ing"]), way).json() == {"answer": 2}
    assert site.acted_on == [("/", b"reading")] * 2
    assert len(set(site.signatures())) == 3


@each_client
@each_way
def test_a_service_that_always_refuses_costs_a_stamp_a_minute(memory, site, device, post, way):
    site.meddle = lambda target, deliver: (401, b"", {})
    for _ in range(12):
        if way is SIGN:
            assert post(site.url, device).status_code == 401
        else:
            with pytest.raises(NotAuthentic, match="claims status 401"):
                post(site.url, device, way=way)
        memory.advance(10)
    assert len(memory.store.tokens) == 1 + 3


@each_client
@pytest.mark.parametrize("status", [401, 403, 204])
def test_a_signed_refusal_is_an_answer(memory, site, device, post, status):
    site.replies["/"] = status, b"", {}
    assert post(site.url, device, way=MUTUAL).status_code == status
    assert len(site.arrived) == len(memory.store.tokens) == 1


@each_client
def test_each_redirect_is_signed_anew(memory, site, device, post):
    site.replies = {"/a": (307, b"", {"Location": "/b"}), "/b": (303, b"", {"Location": "/c?[d]"})}
    assert post(f"{site.url}/a", device, io.BytesIO(b"reading")).status_code == 200
    assert site.acted_on == [("/a", b"reading"), ("/b", b"reading"), ("/c", b"")]
    assert len(set(site.signatures())) == len(site.signatures()) == 3
    assert len(memory.store.tokens) == 1


@each_client
def test_a_circle_of_redirects_ends(site, device, post):
    site.replies["/"] = 307, b"", {"Location": "/"}
    with pytest.raises((httpx.TooManyRedirects, requests.TooManyRedirects)):
        post(site.url, device)


@each_client
@pytest.mark.parametrize("comes_back", [False, True])
def test_nothing_is_signed_once_a_redirect_has_left(memory, site, sites, device, post, comes_back):
    other = sites()
    site.replies["/"] = 307, b"", {"Location": other.url}
    if comes_back:
        other.meddle = lambda target, deliver: (307, b"", {"Location": f"{site.url}/chosen"})
    assert post(site.url, device).status_code == 401
    assert [name for name in other.arrived[0] if "sign" in name.lower()] == []
    assert (len(other.arrived), len(site.signatures()), len(memory.store.tokens)) == (1, 1, 1)


@pytest.mark.parametrize(
    ("start", "end", "is_signed"), [("http", "https", True), ("https", "http", False)]
)
def test_a_redirect_may_gain_tls_but_not_lose_it(device, start, end, is_signed):
    def answer(request):
        if request.url.scheme == start:
            return httpx.Response(308, headers={"Location": f"{end}://a.test/"})
        return httpx.Response(200 if "signature" in request.headers else 401)

    auth = HttpxAuth(device, sign=True, allow_http=True)
    with httpx.Client(transport=httpx.MockTransport(answer), follow_redirects=True) as client:
        assert client.get(f"{start}://a.test/", auth=auth).is_success == is_signed


def test_the_caller_may_ask_for_another_authority(site, sites, device):
    other = sites()
    site.replies["/"] = 307, b"", {"Location": other.url}
    with httpx.Client(auth=HttpxAuth(device, sign=True), verify=NO_TLS) as client:
        moved = client.post(site.url, content=iter([b"reading"]))
        assert client.send(moved.next_request).status_code == 200
    auth = RequestsAuth(device, sign=True)
    with requests.Session() as session:
        moved = session.post(site.url, iter([b"reading"]), auth=auth, allow_redirects=False)
        assert session.send(auth(moved.next)).status_code == 200
    assert other.acted_on == [("/", b"reading")] * 2


def changed(status=None, body=None, **headers):
    def meddle(target, deliver):
        old = deliver()
        merged = old[2] | {name.replace("_", "-"): value for name, value in headers.items()}
        kept = {name: value for name, value in merged.items() if value}
        return status or old[0], body(old[1]) if body else old[1], kept

    return meddle


FORGERIES = {
    "forged": lambda target, deliver: (200, b"{}", JSON),
    "an outage": lambda target, deliver: (503, b"", {}),
    "stripped": changed(signature=None, signature_input=None),
    "unreadable": changed(signature="quath=:"),
    "another status": changed(status=201),
    "another type": changed(content_type="text/html"),
    "another body": changed(body=lambda body: body.replace(b"1", b"9")),
    "cut short": changed(body=lambda body: body[:-1]),
    "compressed": changed(body=gzip.compress, content_encoding="gzip"),
    "said to be compressed": changed(content_encoding="deflate"),
    "redirected": lambda target, deliver: (
        (307, b"", {"Location": "/elsewhere"}) if target == "/" else deliver()
    ),
}


@each_client
@pytest.mark.parametrize("forgery", FORGERIES)
def test_no_forged_answer_reaches_the_caller(site, device, post, forgery):
    site.meddle = FORGERIES[forgery]
    with pytest.raises(NotAuthentic):
        post(site.url, device, way=MUTUAL)
    assert len(site.signatures()) == 1


@each_client
def test_nor_does_the_answer_to_another_request(site, device, post):
    seen = []
    site.meddle = lambda target, deliver: seen.append(deliver()) or seen[0]
    post(site.url, device, way=MUTUAL)
    with pytest.raises(NotAuthentic, match="does not verify"):
        post(site.url, device, way=MUTUAL)


def test_a_prepared_request_is_signed_anew_each_time_that_it_is_sent(site, device):
    prepared = requests.Request("GET", site.url, auth=RequestsAuth(device, **MUTUAL)).prepare()
    copy, seen = prepared.copy(), []
    site.meddle = lambda target, deliver: seen.append(deliver()) or seen[-1]
    with requests.Session() as session:
        assert [session.send(prepared).json()["answer"] for _ in range(2)] == [1, 2]
        site.meddle = lambda target, deliver: seen[0]
        with pytest.raises(NotAuthentic):
            session.send(copy)


@each_client
@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((307, b"", {"Location": "/b"}), "Location is never signed"),
        ((206, b"{", JSON), "the whole was asked for"),
        ((200, gzip.compress(b"{}"), JSON), "Content-Encoding is not signed"),
        ((200, gzip.compress(b"{}"), {"Content-Encoding": "gzip"}), "Content-Encoding is not"),
        ((200, b" " * 1001, JSON), "at most 1000 bytes"),
        ((200, gzip.compress(b" " * 1001), JSON | {"Content-Encoding": "gzip"}), "at most 1000"),
    ],
    ids=["redirect", "part", "encoding stripped", "encoding added", "large", "large inside"],
)
def test_a_signature_does_not_make_these_safe(site, device, post, monkeypatch, reply, cause):
    monkeypatch.setattr(answers, "MAX_SIGNED_ANSWER", 1000)
    site.replies["/"] = reply
    with pytest.raises(NotAuthentic, match=cause):
        post(site.url, device, way=MUTUAL)
    assert len(site.acted_on) == 1


@pytest.mark.parametrize("condition", ["If-None-Match", "If-Modified-Since"])
@pytest.mark.parametrize(
    ("get", "auth"),
    [(partial(httpx.get, verify=NO_TLS), HttpxAuth), (requests.get, RequestsAuth)],
)
def test_not_modified_is_taken_only_by_a_device_that_asked(site, device, get, auth, condition):
    site.replies["/"] = 304, b"", {}
    get = partial(get, site.url, auth=auth(device, "viewer", **MUTUAL))

    assert get(headers={condition: "x"}).status_code == 304
    with pytest.raises(NotAuthentic, match="no condition"):
        get()


@each_client
def test_what_the_service_compressed_is_read_as_it_meant(site, device, post):
    packed = gzip.compress(b"[61]")
    site.replies["/"] = 200, packed, JSON | {"Content-Encoding": "gzip"}
    site.replies["/file"] = 200, packed, {"Content-Type": "application/gzip"}
    assert post(site.url, device, way=MUTUAL).json() == [61]
    assert post(f"{site.url}/file", device, way=MUTUAL).content == packed


def test_a_streamed_answer_is_checked_before_its_first_byte(site, device):
    def by_httpx():
        with httpx.stream("GET", site.url, auth=HttpxAuth(device, **MUTUAL), verify=NO_TLS) as it:
            return next(it.iter_raw())

    def by_requests():
        return requests.get(site.url, auth=RequestsAuth(device, **MUTUAL), stream=True).raw.read()

    assert (by_httpx(), by_requests()) == (b'{"answer": 1}', b'{"answer": 2}')
    site.meddle = FORGERIES["cut short"]
    for read in (by_httpx, by_requests):
        with pytest.raises(NotAuthentic):
            read()


@pytest.mark.parametrize("post", [with_httpx, with_requests])
def test_any_body_gets_its_digest(site, device, post, tmp_path, monkeypatch):
    large, text = bytes(range(256)) * 5000, "café\n"
    (tmp_path / "large").write_bytes(b"skipped" + large)
    (tmp_path / "text").write_text(text)
    with ExitStack() as stack:
        file = stack.enter_context((tmp_path / "large").open("rb"))
        file.read(7)
        cases = [
            (None, b""),
            (text, text.encode()),
            (io.BytesIO(), b""),
            (iter([large, b"", b"!"]), large + b"!"),
            (io.StringIO(text), text.encode()),
            (
                stack.enter_context(Path("/proc/version").open("rb")),
                Path("/proc/version").read_bytes(),
            ),
        ]
        for body, _ in cases:
            assert post(site.url, device, body).status_code == 200
        monkeypatch.setattr(bodies, "MAX_COPIED", 1000)
        assert post(site.url, device, file).status_code == 200
    assert [body for _, body in site.acted_on] == [*(sent for _, sent in cases), large]
    with pytest.raises(DeviceError, match="at most 1000 bytes"):
        post(site.url, device, iter(lambda: b"endless", None))


def test_an_upload_gets_its_digest(site, device):
    httpx.post(
        site.url, files={"a": io.BytesIO(b"scan")}, auth=HttpxAuth(device, **SIGN), verify=NO_TLS
    )
    requests.post(site.url, files={"a": io.BytesIO(b"scan")}, auth=RequestsAuth(device, **SIGN))
    assert [b"\r\nscan\r\n" in body for _, body in site.acted_on] == [True, True]


def test_a_file_may_grow_but_not_shrink(tmp_path):
    (path := tmp_path / "log").write_bytes(b"one")
    with path.open("rb", buffering=0) as file:
        body = bodies.body_of(file)
        path.write_bytes(b"one two")
        assert b"".join(body) == b"one"
        path.write_bytes(b"o")
        with pytest.raises(StorageError, match="shrunk"):
            b"".join(body)


@each_way
def test_plain_http_has_to_be_allowed(device, way):
    def prepare(**options):
        auth = RequestsAuth(device, **way, **options)
        return requests.Request("GET", "http://a.test", auth=auth).prepare()

    with pytest.raises(InsecureTransport, match="hides nothing"):
        prepare()
    assert "Signature" in prepare(allow_http=True).headers


def test_a_request_hook_sees_what_is_sent(site, device):
    seen = []
    hooks = {"request": [lambda it: seen.append((it.content, it.headers["Signature"]))]}
    with httpx.Client(auth=HttpxAuth(device, **SIGN), event_hooks=hooks, verify=NO_TLS) as client:
        client.post(site.url, content=b"reading")
    assert seen == [(b"reading", *site.signatures())]


@pytest.mark.parametrize("kind", ["wsgi", "asgi"])
def test_nobody_on_the_path_can_have_a_signed_answer_compressed(memory, device, kind):
    def wsgi(environ, start_response):
        start_response("200 OK", [])
        return [environ["HTTP_ACCEPT_ENCODING"].encode()]

    async def asgi(scope, receive, send):
        asked = b",".join(value for name, value in scope["headers"] if name == b"accept-encoding")
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": asked})

    introspector = Introspector(**CREDENTIALS, transport=memory)
    flow = HttpxAuth(device, **MUTUAL).sync_auth_flow(httpx.Request("GET", "https://a.test/"))
    headers = dict(next(flow).headers) | {"accept-encoding": "br"}
    request = httpx.Request("GET", "https://a.test/", headers=headers)
    if kind == "wsgi":
        transport = httpx.WSGITransport(WsgiMiddleware(wsgi, introspector, authority="a.test"))
        answer = httpx.Client(transport=transport).send(request)
    else:
        transport = httpx.ASGITransport(AsgiMiddleware(asgi, introspector, authority="a.test"))
        answer = asyncio.run(httpx.AsyncClient(transport=transport).send(request))
    assert answer.text == "identity"
