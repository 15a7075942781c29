import asyncio
import json
from uuid import uuid4

import httpx
import pytest

from protocol.host.errors import InsecureTransport
from protocol.service.introspection import Introspector
from protocol.service.middleware import AsgiMiddleware, WsgiMiddleware
from tests.support.faults import down, network

pytestmark = pytest.mark.once
FORGED = {"Quath-Device-Id": "forged", "Quath_Device_Id": "forged", "quath_scope": "admin"}


def wsgi_echo(environ, start_response):
    start_response("200 OK", [])
    identity = environ.get("quath.identity")
    headers = [value for name, value in environ.items() if name.startswith("HTTP_QUATH")]
    return [json.dumps([identity and str(identity.device_id), headers]).encode()]


async def asgi_echo(scope, receive, send):
    identity = scope.get("quath.identity")
    headers = [v.decode() for name, v in scope["headers"] if name.lower().startswith(b"quath")]
    body = json.dumps([identity and str(identity.device_id), headers]).encode()
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": body})


@pytest.fixture
def introspector(memory):
    return Introspector("https://quath.test", "service", "secret", transport=memory)


@pytest.fixture(params=["wsgi", "asgi"])
def call(request, introspector):
    def call(token=None, path="/", headers=(), **options):
        headers = [*dict(headers).items()] + [("Authorization", f"bearer {token}")] * bool(token)
        message = httpx.Request("GET", f"http://service.test{path}", headers=headers)
        if request.param == "wsgi":
            application = WsgiMiddleware(wsgi_echo, introspector, **options)
            return httpx.Client(transport=httpx.WSGITransport(application)).send(message)
        application = AsgiMiddleware(asgi_echo, introspector, **options)
        return asyncio.run(
            httpx.AsyncClient(transport=httpx.ASGITransport(application)).send(message)
        )

    return call


def test_the_application_sees_only_the_true_identity(call, device, credential):
    answer = call(device.token("telemetry"), headers=FORGED, scopes=["readings:write"])
    own = str(credential.client_id)
    assert answer.json() == [own, [own, "readings:read readings:write"]]


def test_a_public_path_is_exact_and_has_no_identity(call):
    assert call(path="/healthz", headers=FORGED, public=["/healthz"]).json() == [None, []]
    assert call(path="/healthz/x", public=["/healthz"]).status_code == 401


def test_refusals_follow_rfc_6750(call, memory, device, credential):
    def refusal(token, **options):
        answer = call(token, **options)
        return answer.status_code, answer.headers["WWW-Authenticate"]

    token = device.token("viewer")
    assert refusal(None) == (401, "Bearer")
    assert refusal(token, scopes=["readings:read", "x"]) == (
        403,
        'Bearer error="insufficient_scope", scope="readings:read x"',
    )
    assert call(token).status_code == 200
    memory.store.suspend(credential.client_id)
    assert refusal(token) == (401, 'Bearer error="invalid_token"')


def test_scopes_can_depend_on_the_request(call, device):
    def scopes(method, path):
        return ["admin"] if (method, path) == ("GET", "/admin") else []

    statuses = [call(device.token(), path, scopes=scopes).status_code for path in ("/", "/%61dmin")]
    assert statuses == [200, 403]


def test_another_systems_secret_is_not_sent_to_the_server(call, memory):
    assert call("eyJhbGciOi.someone.else").status_code == 401
    assert memory.requests == []


@pytest.mark.parametrize(
    "change",
    [{"active": "true"}, {"active": 1}, {"sub": str(uuid4())}, {"scope": None}, {"scope": "é"}],
)
def test_a_doubtful_answer_lets_no_one_in(call, memory, device, change):
    token = device.token()
    with network(memory, lambda r, deliver: httpx.Response(200, json=deliver(r).json() | change)):
        assert call(token).status_code == 503


@pytest.mark.parametrize(
    "fault",
    [
        down,
        lambda *_: httpx.Response(401),
        lambda *_: httpx.Response(302, headers={"Location": "/"}),
        lambda *_: httpx.Response(200, text="<html>"),
        lambda *_: httpx.Response(200, text=" " * 2**20),
    ],
)
def test_without_an_answer_the_service_says_503(call, memory, device, fault, caplog):
    token = device.token()
    with network(memory, fault):
        assert call(token).status_code == 503
    assert "could not be checked" in caplog.text
    assert token not in caplog.text


def test_a_websocket_needs_a_token_and_lifespan_does_not(introspector, device):
    reached, sent = [], []

    async def application(scope, receive, send):
        reached.append(scope["type"])

    async def send(message):
        sent.append(message["type"])

    header = b"authorization", f"Bearer {device.token()}".encode()
    guarded = AsgiMiddleware(application, introspector)
    asyncio.run(guarded({"type": "lifespan"}, None, send))
    for headers in ([], [header, header], [header]):
        asyncio.run(guarded({"type": "websocket", "path": "/", "headers": headers}, None, send))
    assert (reached, sent) == (["lifespan", "websocket"], ["websocket.close"] * 2)


def test_a_mounted_application_is_judged_by_its_own_path(introspector, device):
    application = AsgiMiddleware(
        asgi_echo, introspector, scopes=lambda _, path: ["admin"] * (path == "/admin")
    )
    client = httpx.AsyncClient(transport=httpx.ASGITransport(application, root_path="/app"))
    headers = {"Authorization": f"Bearer {device.token()}"}
    assert asyncio.run(client.get("http://a.test/app/admin", headers=headers)).status_code == 403


def test_mistakes_in_configuration_stop_start_up(introspector):
    with pytest.raises(InsecureTransport):
        Introspector("http://quath.test", "service", "secret")
    for options in ({"scopes": "readings"}, {"public": "/healthz"}, {"scopes": ["a b"]}):
        with pytest.raises((TypeError, ValueError)):
            WsgiMiddleware(wsgi_echo, introspector, **options)
