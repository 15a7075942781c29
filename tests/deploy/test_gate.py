"""The files in deploy/gate, each run by its real proxy against a real server."""

import http.client
import json
import re
from contextlib import ExitStack

import pytest

from protocol.signatures.digests import content_digest
from tests.deploy.gates import PROXIES, caddy, gated, nginx, traefik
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


def content_headers(headers):
    """Those that any framework could take for Content-Digest or Content-Type."""
    named = [(name.lower(), value) for name, value in headers]
    return sorted(pair for pair in named if re.fullmatch("content.(digest|type)", pair[0]))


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


def test_a_signed_request_arrives_whole_and_only_once(send, sign, device):
    target, body = "/readings/7?unit=bpm", b"pulse=61"
    headers = sign(target, body)
    answer = send(target, None, headers + FORGERIES, body)
    assert identity_in(answer) == [
        ("quath-device-id", device.status()["id"]),
        ("quath-scope", "other readings:write"),
    ]
    assert json.loads(answer.body)["body"] == "pulse=61"
    assert content_headers(json.loads(answer.body)["headers"]) == content_headers(headers)

    replay = send(target, None, headers, body)
    assert replay.status == 401 and "invalid_token" in replay.headers["WWW-Authenticate"]
    assert send(target, device.token("gate-test"), headers, body).status == 401


def test_a_signed_request_needs_the_scope(send, sign):
    answer = send("/firmware", None, sign("/firmware"))
    assert answer.status == 403 and "insufficient_scope" in answer.headers["WWW-Authenticate"]


def test_a_signed_websocket_opens_once(send, sign):
    headers = sign("/whoami") + WEBSOCKET
    assert [send("/whoami", None, headers).status for _ in range(2)] == [101, 401]


def test_a_captured_request_is_good_for_no_other_path_query_or_method(send, sign):
    target, body = "/readings/a%2Fb?unit=bpm", b"pulse=61"
    headers = sign(target, body)
    claims = [("X-Forwarded-Method", "POST"), ("X-Forwarded-Uri", target)]
    unset = [("Connection", "X-Forwarded-Method, X-Forwarded-Uri")]
    for method, other in [
        *(("PUT", target), ("GET", target), ("POST", "/whoami?unit=bpm")),
        *(("POST", "/readings/8?unit=bpm"), ("POST", "/readings/a/b?unit=bpm")),
        *(("POST", "/readings/a%2Fb"), ("POST", f"{target}&unit=hz")),
    ]:
        for forged in ([], claims, claims + unset):
            answer = send(other, None, headers + forged, body, method=method)
            assert answer.status == 401, (method, other, forged)
    # So none of those failed for being a replay. A client's claims do not count against it either.
    wrong = [("X-Forwarded-Method", "PUT"), ("X-Forwarded-Uri", "/"), ("X-Forwarded-Host", "a")]
    assert send(target, None, headers + wrong, body).status == 200


@pytest.mark.parametrize("other", ["archive.example.org", "127.0.0.1", "127.0.0.1:8443"])
def test_a_request_for_another_service_fails_whatever_host_it_claims(send, sign, other):
    headers = sign("/whoami", authority=other)
    claims = [("X-Forwarded-Host", other), ("Forwarded", f'host="{other}"')]
    assert send("/whoami", None, headers).status == 401
    assert send("/whoami", None, headers + claims).status == 401
    # Most proxies have no site by another name, and Caddy says so with an empty 200.
    answer = send("/whoami", None, headers + claims, host=other)
    assert answer.status in (401, 404) or (answer.status, answer.body) == (200, b"")


def test_the_service_is_never_told_another_host(send, sign):
    answer = send("/whoami", None, sign("/whoami"), host="archive.example.org")
    assert b"archive" not in answer.body


def test_a_request_that_was_held_back_two_minutes_fails(send, sign):
    held = [sign("/whoami", seconds_ago=seconds) for seconds in (120, 20)]
    assert [send("/whoami", None, headers).status for headers in held] == [401, 200]


@pytest.mark.parametrize(
    "target",
    [
        *("/readings/a%2Fb/", "/readings/ward%207?name=a%20b+c", "/readings/a%7Cb%3F"),
        *("/readings/%C3%A9%E6%97%A5?%c3%a9=%ff", "/readings?"),
        *("/readings/a:b@c,d=e+f!$&'()*[]~", "/readings?b=2&a=%2F&a=/../?&{host}=$uri|%25"),
    ],
)
def test_a_signed_target_reaches_the_service_as_it_was_spelled(send, sign, target):
    answer = send(target, None, sign(target))
    assert answer.status == 200
    assert json.loads(answer.body)["path"].removesuffix("?") == target.removesuffix("?")


def test_only_traefik_cannot_check_an_unusual_spelling(send, sign, request):
    targets = ["/readings/a%2fb", "/readings/%c3%a9", "/readings/%41%7E", "/readings/a|b"]
    targets += ["/readings?a;b"]
    expected = 401 if request.node.callspec.params["send"] is traefik else 200
    statuses = {target: send(target, None, sign(target)).status for target in targets}
    assert statuses == dict.fromkeys(targets, expected)


@pytest.mark.parametrize(
    ("signed", "sent"),
    [("/readings/a/b%7C", "/readings/a%2Fb|"), ("/readings?a&b", "/readings?a;b")],
)
def test_a_target_that_was_respelled_fails_or_arrives_as_it_was_signed(send, sign, signed, sent):
    answer = send(sent, None, sign(signed))
    assert answer.status == 401 or json.loads(answer.body)["path"] == signed


@pytest.mark.parametrize(
    ("name", "other"), [("Content-Digest", content_digest(b"pulse=0")), ("Content-Type", "a/b")]
)
def test_the_service_sees_only_the_digest_and_type_that_were_checked(send, sign, name, other):
    body = b"pulse=61"
    replaced = dict(sign("/readings", body)) | {name: other}
    assert send("/readings", None, replaced.items(), body).status == 401
    for before, after in [
        *(([(name, other)], []), ([], [(name, other)]), ([(name, "")], [])),
        *(([], [("Connection", name)]), ([], [("Connection", f"close, TE, {name}")])),
        *(([], [(name.replace("-", mark), other)]) for mark in "_."),
    ]:
        headers = sign("/readings", body)
        answer = send("/readings", None, before + headers + after, body)
        if answer.status not in (400, 401):
            seen = json.loads(answer.body)["headers"]
            assert content_headers(seen) == content_headers(headers), (before, after)


@pytest.mark.parametrize("proxy", PROXIES)
def test_the_gate_is_asked_once_and_its_429_reaches_the_client(proxy, tmp_path):
    asked = []

    def gate(handler, body):
        asked.append((handler.path.removesuffix("?"), handler.headers["X-Forwarded-Uri"], body))
        status = int(handler.headers["X-Forwarded-Uri"][-3:])
        handler.reply(status, headers={"Retry-After": "37", "Quath-Device-Id": "7"})

    with serving(gate) as url, gated(proxy, tmp_path, url.removeprefix("http://")) as send:
        question = f"/api/v1/gate/@{send.authority}/readings:write"
        for status in (200, 401, 403, 503, 429):
            for body in (b"", b"pulse=61"):
                asked.clear()
                answer = send(f"/readings/{status}", "A" * 99, body=body)
                assert answer.status == status
                assert asked == [(question, f"/readings/{status}", b"")]
        assert answer.headers.get_all("Retry-After") == ["37"]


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
