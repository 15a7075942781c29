"""The files in deploy/gate, run by the real nginx and Caddy against a real server."""

import http.client
import json
import os
import socket
import ssl
import subprocess
from contextlib import contextmanager
from typing import NamedTuple

import pytest

from protocol.device import Device
from tests.support.environment import ROOT, free_port, program, wait_for
from tests.support.loopback import self_signed, serving

pytestmark = pytest.mark.once
FILES = ROOT / "deploy" / "gate"
FORGERIES = [
    (name, "forged")
    for name in (
        *("Quath-Device-Id", "quath-device-id", "QUATH_DEVICE_ID", "Quath_Device-Id"),
        *("Quath-Device_Id", "Quath.Device.Id", "Quath-Scope", "Quath_Scope", "quath_scope"),
        *("X-Original-URL", "X-Rewrite-URL"),
    )
]


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def nginx(folder, port, quath, service, certificate, key):
    site = (FILES / "nginx.conf").read_text()
    for old, new in {
        "127.0.0.1:8000": quath,
        "127.0.0.1:9000": service,
        "listen 443": f"listen 127.0.0.1:{port}",
        "/etc/ssl/readings/fullchain.pem": certificate,
        "/etc/ssl/readings/key.pem": key,
    }.items():
        assert old in site
        site = site.replace(old, str(new))
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    # Underscores are let in, as another site's configuration might have it.
    (folder / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}\n"
        f"http {{ access_log off; underscores_in_headers on; {paths}\n{site}}}"
    )
    return [program("nginx"), "-e", "stderr", "-p", folder, "-c", folder / "nginx.conf"], {}


def caddy(folder, port, quath, service, certificate, key):
    (folder / "Caddyfile").write_text(
        "{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\n}\n"
        + (FILES / "Caddyfile")
        .read_text()
        .replace("example.org} {\n", f"example.org}} {{\ntls {certificate} {key}\n")
    )
    environment = {
        "QUATH_UPSTREAM": quath,
        "SERVICE_UPSTREAM": service,
        "SERVICE_ADDRESS": f"https://127.0.0.1:{port}",
        **dict.fromkeys(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"], str(folder)),
    }
    return [program("caddy"), "run", "--config", folder / "Caddyfile"], environment


@contextmanager
def running(configure, folder, quath):
    """Yields a function that sends one request, with its path and headers exactly as given."""

    def echo(handler, body):
        seen = {"path": handler.path, "headers": handler.headers.items(), "body": body.decode()}
        handler.reply(200, json.dumps(seen).encode())

    def is_listening():
        assert process.poll() is None, (folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    def send(path, token=None, headers=(), body=b""):
        connection = http.client.HTTPSConnection("127.0.0.1", port, context=trust, timeout=60)
        try:
            connection.putrequest("POST" if body else "GET", path)
            bearer = [("Authorization", f"Bearer {token}")] if token else []
            for name, value in [*bearer, ("Content-Length", len(body)), *headers]:
                connection.putheader(name, value)
            connection.endheaders(body)
            response = connection.getresponse()
            return Answer(response.status, response.headers, response.read())
        finally:
            connection.close()

    port, (certificate, key) = free_port(), self_signed(folder)
    trust = ssl.create_default_context(cafile=certificate)
    with serving(echo) as url, (folder / "log").open("w") as log:
        service = url.removeprefix("http://")
        command, environment = configure(folder, port, quath, service, certificate, key)
        process = subprocess.Popen(command, env=os.environ | environment, stdout=log, stderr=log)
        try:
            wait_for(is_listening, "the proxy to start")
            yield send
        finally:
            process.terminate()
            process.wait(60)


@pytest.fixture(scope="module", params=[nginx, caddy])
def send(request, server, tmp_path_factory):
    with running(request.param, tmp_path_factory.mktemp("proxy"), server.bind) as send:
        yield send


@pytest.fixture(scope="module")
def device(server, tmp_path_factory):
    server.quath("add_permission", "gate-test", "--scope", "readings:write", "--scope", "other")
    device = Device(tmp_path_factory.mktemp("device"))
    device.enroll(server.register().to_text())
    return device


def identity_in(answer):
    """The headers that any framework could take for the identity, or for a token."""
    assert answer.status == 200
    return sorted(
        (name.lower(), " ".join(sorted(value.split())))
        for name, value in json.loads(answer.body)["headers"]
        if value and name.lower().startswith(("quath", "x-original", "x-rewrite", "authorization"))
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
    assert statuses["/firmware"] == statuses["/%66irmware"] == 403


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


@pytest.mark.parametrize("configure", [nginx, caddy])
def test_nothing_passes_while_the_gate_cannot_answer(configure, tmp_path):
    statuses = [503, None]

    def failing_gate(handler, body):
        if status := statuses.pop(0):
            handler.reply(status)

    with (
        serving(failing_gate) as url,
        running(configure, tmp_path, url.removeprefix("http://")) as send,
    ):
        assert send("/whoami", "A" * 99).status == 503
        assert send("/whoami", "A" * 99).status in (502, 503)
