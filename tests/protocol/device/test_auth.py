import asyncio
import io
import itertools
import ssl

import httpx
import pytest
import requests

from protocol.device.auth import HttpxAuth, RequestsAuth
from protocol.host.errors import InsecureTransport
from protocol.server.records import Policy
from tests.support.loopback import serving

pytestmark = pytest.mark.once
NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def with_httpx(url, device, body=b"reading"):
    auth = HttpxAuth(device)
    return httpx.post(url, content=body, auth=auth, follow_redirects=True, verify=NO_TLS)


def with_async_httpx(url, device, body=b"reading"):
    async def post():
        async with httpx.AsyncClient(follow_redirects=True, verify=NO_TLS) as client:
            return await client.post(url, content=body, auth=HttpxAuth(device))

    return asyncio.run(post())


def with_requests(url, device, body=b"reading"):
    return requests.post(url, data=body, auth=RequestsAuth(device))


each_client = pytest.mark.parametrize("post", [with_httpx, with_async_httpx, with_requests])


@pytest.fixture
def seen():
    return []


@pytest.fixture
def service(memory, seen):
    def handle(handler, body):
        token = handler.headers.get("Authorization", "").removeprefix("Bearer ")
        seen.append((token, body))
        good = memory.check(token).active and handler.path != "/never"
        handler.reply(200 if good else 401)

    with serving(handle) as url:
        yield url


@each_client
def test_a_revoked_token_is_replaced_once(memory, device, credential, service, seen, post):
    assert post(service, device).status_code == 200
    memory.store.order_cycle(credential.client_id)
    assert post(service, device).status_code == 200
    tokens, bodies = zip(*seen, strict=True)
    assert tokens[0] == tokens[1] != tokens[2]
    assert bodies == (b"reading",) * 3


@each_client
def test_a_second_401_is_returned(device, service, seen, post):
    assert post(f"{service}/never", device).status_code == 401
    assert len(seen) == 2


@each_client
def test_a_service_that_always_refuses_costs_a_stamp_a_minute(memory, device, service, post):
    for _ in range(12):
        assert post(f"{service}/never", device).status_code == 401
        assert post(service, device).status_code == 200
        memory.advance(10)
    assert len(memory.store.tokens) == 1 + 3


def test_one_that_refuses_streams_costs_no_more(memory, device, service):
    for _ in range(5):
        assert with_httpx(f"{service}/never", device, io.BytesIO(b"reading")).status_code == 401
    assert len(memory.store.tokens) == 2


@each_client
def test_a_token_that_cannot_be_replaced_still_serves_others(memory, device, service, post):
    memory.store.policy = Policy(stamps_per_minute=1)
    assert post(f"{service}/never", device).status_code == 401
    assert post(service, device).status_code == 200


@each_client
def test_revocations_are_mended_beside_such_a_service(memory, device, credential, service, post):
    with serving(lambda handler, _: handler.reply(401)) as broken:
        for _ in range(4):
            assert post(broken, device).status_code == 401
            memory.store.order_cycle(credential.client_id)
            assert post(service, device).status_code == 200


def test_a_service_that_refuses_every_other_request_is_bounded_too(memory, device):
    answers = itertools.cycle([401, 200])
    transport = httpx.MockTransport(lambda request: httpx.Response(next(answers)))
    with httpx.Client(transport=transport, auth=HttpxAuth(device)) as client:
        for _ in range(40):
            client.get("https://flaky.test")
    assert len(memory.store.tokens) == 12


@each_client
def test_a_redirect_to_another_origin_gets_no_token(memory, device, service, seen, post):
    with serving(lambda handler, _: handler.reply(307, headers={"Location": service})) as url:
        assert post(url, device).status_code == 401
    assert seen == [("", b"reading")]
    assert len(memory.store.tokens) == 1


def test_a_file_is_sent_again_whole(device, service, seen):
    with_requests(f"{service}/never", device, io.BytesIO(b"reading"))
    assert [body for _, body in seen] == [b"reading"] * 2


def test_a_spent_stream_is_not_sent_again(device, service, seen):
    assert with_httpx(f"{service}/never", device, io.BytesIO(b"reading")).status_code == 401
    assert len(seen) == 1
    assert device.token() != seen[0][0]


def header_from_httpx(url, device, **options):
    flow = HttpxAuth(device, **options).sync_auth_flow(httpx.Request("GET", url))
    return next(flow).headers["Authorization"]


def header_from_requests(url, device, **options):
    request = requests.Request("GET", url, auth=RequestsAuth(device, **options))
    return request.prepare().headers["Authorization"]


@pytest.mark.parametrize("header", [header_from_httpx, header_from_requests])
def test_plain_http_is_for_loopback_unless_allowed(device, header):
    bearer = f"Bearer {device.token()}"
    for url in ("https://a.test", "http://localhost:1", "http://127.0.0.2", "http://[::1]:1"):
        assert header(url, device) == bearer
    for host in ("a.test", "localhost.a.test", "127.0.0.1.a.test", "localhost@a.test", "192.0.2.1"):
        with pytest.raises(InsecureTransport):
            header(f"http://{host}/", device)
    assert header("http://a.test", device, allow_http=True) == bearer
