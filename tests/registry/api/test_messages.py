import time

import pytest
import time_machine
from django.db import OperationalError

from protocol.keys import PrivateKey
from protocol.messages import MAX_MESSAGE_SIZE
from protocol.suites import SUITES
from registry.api.framing import REJECTIONS_BEFORE_429
from registry.database.statements import Statement
from registry.keys import server_keys
from registry.models import Event
from registry.operations import installation
from tests.support.messages import RawDevice, stored_state

ROUTE = "/api/v1/messages/ml-dsa-44"


def assert_problem(response, status):
    assert response.status_code == status
    assert response.headers["content-type"] == "application/problem+json"
    assert response.json()["status"] == status


@pytest.fixture
def signatures(monkeypatch):
    """The messages that any key signs from now on."""
    signed, sign = [], PrivateKey.sign

    def note(key, message, *rest):
        signed.append(message)
        return sign(key, message, *rest)

    monkeypatch.setattr(PrivateKey, "sign", note)
    return signed


def test_a_stamp_is_answered_with_its_lifetime_and_no_cookie(raw_device):
    request = bytes(raw_device.stamp_request(0))
    response = raw_device.send(request)
    assert response.status_code == 200
    assert response.headers["content-type"] == "application/octet-stream"
    assert response.headers["quath-expires-in"] == "3600"
    assert "set-cookie" not in response.headers
    assert len(request) + len(response.content) == 6516


def test_a_replayed_stamp_is_refused_and_changes_nothing(raw_device):
    request = raw_device.stamp_request(0)
    raw_device.send(request)
    before = stored_state()
    response = raw_device.send(request)
    assert (response.status_code, response.headers["quath-refusal"]) == (409, "WRONG_TIME")
    assert stored_state() == before


def test_replays_of_a_refused_request_cost_one_event_and_one_signature(raw_device, signatures):
    request = raw_device.stamp_request(7)
    signatures.clear()
    assert {raw_device.send(request).status_code for _ in range(5)} == {409}
    assert Event.objects.filter(outcome="wrong_time").count() == 1
    assert len(signatures) == 1


@pytest.mark.parametrize(
    ("spoil", "status"),
    [
        (lambda data: b"", 400),
        (lambda data: data[:-1], 400),
        (lambda data: data + b"\0", 400),
        (lambda data: b"\x05" + data[1:], 400),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), 401),
        (lambda data: data[:3] + bytes(16) + data[19:], 401),
        (lambda data: data.ljust(MAX_MESSAGE_SIZE), 400),
        (lambda data: data.ljust(MAX_MESSAGE_SIZE + 1), 413),
    ],
    ids=["empty", "short", "long", "an answer", "forged", "stranger", "at limit", "past limit"],
)
def test_what_is_not_authentic_changes_and_signs_nothing(raw_device, signatures, spoil, status):
    data, before = spoil(bytes(raw_device.stamp_request(0))), stored_state()
    signatures.clear()
    assert_problem(raw_device.send(data), status)
    assert stored_state() == before
    assert signatures == []


def test_an_unknown_signer_and_a_bad_signature_get_one_answer(raw_device):
    data = bytes(raw_device.stamp_request(0))
    stranger = raw_device.send(data[:3] + bytes(16) + data[19:])
    forged = raw_device.send(data[:-1] + bytes([data[-1] ^ 1]))
    assert stranger.content == forged.content


@pytest.mark.parametrize("name", ["rsa", "slh-dsa-128f", "ML-DSA-44"])
def test_an_unknown_or_disabled_suite_is_not_found(api, name):
    assert_problem(api.post(f"/api/v1/messages/{name}", content=b"\x04"), 404)
    assert_problem(api.get(f"/api/v1/server-keys/{name}"), 404)


def test_other_methods_and_routes_get_problems(api):
    response = api.get(ROUTE)
    assert_problem(response, 405)
    assert response.headers["allow"] == "POST"
    assert_problem(api.get("/api/v1/nothing"), 404)


def test_the_headers_that_firmware_sends_do_not_matter(api, raw_device):
    headers = {"Accept": "application/octet-stream", "Host": "10.1.2.3", "Content-Type": "x"}
    response = api.post(ROUTE, content=bytes(raw_device.stamp_request(0)), headers=headers)
    assert response.status_code == 200


def test_a_flood_from_its_own_address_does_not_shut_a_device_out(raw_device):
    with time_machine.travel(time.time(), tick=False):
        statuses = [raw_device.send(b"junk").status_code for _ in range(REJECTIONS_BEFORE_429)]
        limited = raw_device.send(b"junk")
        request = raw_device.stamp_request(0)
        assert [raw_device.send(request).status_code for _ in range(2)] == [200, 409]
    assert set(statuses) == {400}
    assert_problem(limited, 429)
    assert 0 < int(limited.headers["retry-after"]) <= 60


def test_every_route_says_503_when_the_database_fails(api, raw_device, monkeypatch):
    token, request = raw_device.token(), raw_device.stamp_request(1)

    def fail(*arguments):
        raise OperationalError("gone")

    monkeypatch.setattr(Statement, "run", fail)
    monkeypatch.setattr("django.db.models.QuerySet._fetch_all", fail)
    for response in (
        raw_device.send(request),
        api.get("/api/v1/server-keys/ml-dsa-44"),
        api.post("/api/v1/introspect", data={"token": token}, auth=("a", "b")),
        api.get("/api/v1/gate/-", headers={"Authorization": f"Bearer {token}"}),
        api.post("/api/v1/revoke", data={"token": token}),
    ):
        assert_problem(response, 503)
        assert response.headers["retry-after"] == "1"


def test_an_slh_dsa_device_works_once_its_suite_is_enabled(api, register, introspect, settings):
    settings.QUATH_SUITES = (SUITES["slh-dsa-128f"],)
    installation.create_missing()
    assert server_keys.current_key(SUITES["slh-dsa-128f"]).suite.name == "slh-dsa-128f"
    assert introspect(RawDevice(api, register(suite="slh-dsa-128f")).cycle().token())["active"]


def test_openapi_has_every_route(api):
    paths = api.get("/api/v1/openapi.json").json()["paths"]
    routes = ["messages/{suite}", "server-keys/{suite}", "introspect", "gate/{scopes}", "revoke"]
    assert paths.keys() >= {f"/api/v1/{route}" for route in routes}


def test_a_token_needs_no_returning(no_returning, raw_device, introspect):
    assert introspect(raw_device.token())["active"]
