"""The files in deploy/gate, each run by its real proxy against a real server."""

import http.client
import json
import re
from contextlib import ExitStack

import pytest

from tests.deploy.gates import PROXIES, caddy, gated, nginx
from tests.support.loopback import serving

pytestmark = pytest.mark.once
FORGERIES = [
    (name, "forged")
    for name in (
        *("Quath-Device-Id", "quath-device-id", "QUATH_DEVICE_ID", "Quath_Device-Id"),
        *("Quath-Device_Id", "Quath.Device.Id", "Quath-Scope", "Quath_Scope", "quath_scope"),
        *("X-Original-URL", "X-Rewrite-URL", "X_Original_URL", "X-Rewrite_URL", "X.Rewrite.URL"),
        *("Quath~Scope", "Quath.Scope"),
    )
]


WEBSOCKET = [
    *(("Connection", "Upgrade"), ("Upgrade", "websocket"), ("Sec-WebSocket-Version", "13")),
    ("Sec-WebSocket-Key", "AAAAAAAAAAAAAAAAAAAAAA=="),
]


def identity_in(answer):
    """The headers that any framework could take for the identity, or for a token."""
    assert answer.status in (101, 200)
    return sorted(
        (name.lower(), " ".join(sorted(value.split())))
        for name, value in json.loads(answer.body)["headers"]
        if value and re.match("quath|x.original|x.rewrite|authorization", name.lower())
    )


def test_a_reading_arrives_whole_with_its_devices_identity(send, device):
    answer = send("/readings/7?next=../a%2Fb", device.token("gate-test"), body=b"pulse=61")
    assert identity_in(answer) == [
        ("quath-device-id", device.status()["id"]),
        ("quath-scope", "other readings:write"),
    ]
    seen = json.loads(answer.body)
    assert (seen["path"], seen["body"]) == ("/readings/7?next=../a%2Fb", "pulse=61")


def test_refusals_reach_the_client_with_their_challenges(send, device):
    for token, status, challenge in [
        (None, 401, "Bearer"),
        ("A" * 99, 401, "invalid_token"),
        (device.token(), 403, "insufficient_scope"),
    ]:
        answer = send("/readings", token, FORGERIES)
        assert answer.status == status
        assert challenge in answer.headers["WWW-Authenticate"]


@pytest.mark.parametrize(
    "headers",
    [FORGERIES, [("Connection", "Quath-Device-Id, Quath-Scope")]],
    ids=["added", "removed"],
)
def test_a_client_cannot_change_the_identity_headers(send, device, headers):
    # A token with no scope, since an empty header is the one that a proxy may fail to replace.
    answer = send("/whoami", device.token(), headers)
    assert identity_in(answer) == [("quath-device-id", device.status()["id"])]


def test_path_tricks_do_not_lower_the_scope(send, device):
    tricks = [
        *("/firmware", "/firmware/-", "/%66irmware", "/firmware?/../readings", "/FIRMWARE"),
        *("/readings/../firmware", "/firmware/../readings", "/firmware/%2e%2E/readings"),
        *("/readings/%2e%2e/firmware", "/readings/..%2Ffirmware", "/firmware%2F..%2Freadings"),
        *("/readings/..;/firmware", "/readings/..\\firmware", "/readings/%5c../firmware"),
        *("/readings/%252e%252e/firmware", "//firmware", "/readings//../firmware", "/readings/.."),
        *("/readings/#/../../firmware", "/readings/.%09./firmware", "/firmware/../whoami"),
        *("/whoami/../firmware", "/whoami%0a", "/readingsx", "/_quath/-", "/api/v1/gate/-", "/"),
    ]
    token = device.token("gate-test")
    statuses = {path: send(path, token).status for path in tricks}
    assert {path for path, status in statuses.items() if status not in (400, 403, 404)} == set()
    assert statuses["/firmware"] == 403


def test_an_ambiguous_path_is_a_bad_request(send, device):
    paths = [
        *("/readings//7", "/readings/7;a", "/readings/./7", "/readings/a/../7", "/readings/a%3Bb"),
        *("/readings%2F7", "/readings/a%2F..%2F7", "/readings/a%2f.", "/readings/%2F7"),
        *("/readings/a\\b", "/readings/a%5Cb", "/readings/%252F", "/readings/%00", "/readings/%0a"),
        *("/readings/%2e%2e/7", "/readings/a%23", "/readings/..?a", "/readings;a"),
        *("/readings/../\xff", "/readings/\xff/../7", "/readings/%ff/../7", "/readings/a;b?\xff"),
    ]
    token = device.token("gate-test")
    assert {path: send(path, token).status for path in paths} == dict.fromkeys(paths, 400)


def test_the_host_may_name_the_default_port(send, device):
    assert send("/whoami", device.token(), host="127.0.0.1:443").status == 200


def test_a_websocket_opens_only_with_a_token_and_under_the_true_identity(send, device):
    answer = send("/whoami", device.token(), WEBSOCKET + FORGERIES)
    assert answer.status == 101
    assert identity_in(answer) == [("quath-device-id", device.status()["id"])]
    assert send("/whoami", None, WEBSOCKET + FORGERIES).status == 401
    assert send("/readings", device.token(), WEBSOCKET).status == 403


@pytest.mark.parametrize("upgrades", [["h2c"], ["h2c, websocket"], ["h2c", "websocket"]])
def test_no_upgrade_to_http_2_reaches_the_service(send, device, upgrades):
    headers = [("Connection", "Upgrade"), *(("Upgrade", value) for value in upgrades)]
    assert b"h2c" not in send("/whoami", device.token(), headers).body


def test_a_cors_preflight_has_no_token_and_is_refused(send):
    headers = [("Origin", "https://app.example.org"), ("Access-Control-Request-Method", "POST")]
    assert send("/readings", None, headers, method="OPTIONS").status == 401


def test_headers_set_in_an_nginx_location_let_no_forgery_in(server, device, tmp_path):
    usual = "auth_request /_quath/-; proxy_set_header Upgrade $http_upgrade;"
    with gated(nginx, tmp_path, server.bind, {"auth_request /_quath/-;": usual}) as send:
        answer = send("/whoami", device.token(), FORGERIES)
    assert identity_in(answer) == [("quath-device-id", device.status()["id"])]


def test_a_revoked_token_fails_the_very_next_request(send, device, server):
    token = device.token()
    assert send("/whoami", token).status == 200
    revoke = http.client.HTTPConnection(server.bind, timeout=60)
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    revoke.request("POST", "/api/v1/revoke", f"token={token}", form)
    assert revoke.getresponse().status == 200
    revoke.close()
    device.discard(token)
    assert send("/whoami", token).status == 401


@pytest.mark.parametrize("proxy", PROXIES)
def test_the_gate_learns_the_address_and_nothing_passes_while_it_cannot_answer(proxy, tmp_path):
    addresses, statuses = [], [503]

    def failing_gate(handler, body):
        addresses.append(handler.headers.get_all("X-Forwarded-For"))
        if statuses:
            handler.reply(statuses.pop())

    unreachable = 502 if proxy is caddy else 503
    with ExitStack() as gate:
        url = gate.enter_context(serving(failing_gate))
        with gated(proxy, tmp_path, url.removeprefix("http://")) as send:
            forged = [("X-Forwarded-For", "192.0.2.7")]
            assert send("/whoami", "A" * 99, forged, source="127.0.0.2").status == 503
            assert addresses[-1] == ["127.0.0.2"]
            assert send("/whoami", "A" * 99).status == unreachable
            gate.close()
            assert send("/whoami", "A" * 99).status == unreachable
