"""The real server, spoken to over raw sockets."""

import socket
from contextlib import ExitStack
from urllib.parse import urlsplit

import httpx
import pytest

from protocol.device import Device

pytestmark = pytest.mark.once
MESSAGES = "/api/v1/messages/ml-dsa-44"


def start_request(server, path, *headers, body=b"", method="POST"):
    connection = socket.create_connection(("127.0.0.1", urlsplit(server.url).port), timeout=20)
    lines = [f"{method} {path} HTTP/1.1", f"Host: {server.bind}", *headers, "", ""]
    connection.sendall("\r\n".join(lines).encode("latin-1") + body)
    return connection


def status_of(connection):
    with connection:
        return int(connection.recv(65536).split()[1])


def test_stalled_clients_tie_up_no_worker(server, tmp_path):
    credential = server.register()
    with ExitStack() as stalled:
        for path in (MESSAGES, "/api/v1/introspect", "/admin/login/") * 50:
            stalled.enter_context(start_request(server, path, "Content-Length: 900", body=b"x"))
        device = Device(tmp_path)
        device.enroll(credential.to_text())
        assert server.introspect(device.token())["active"]
        assert httpx.get(f"{server.url}/admin/login/", timeout=20).status_code == 200


@pytest.mark.parametrize("path", [MESSAGES, "/admin/login/"])
def test_a_huge_body_is_refused_before_it_is_sent(server, path):
    assert status_of(start_request(server, path, "Content-Length: 10000000000")) == 413


def test_a_client_that_sends_too_much_still_sees_the_refusal(server):
    for content in (bytes(2_000_000), iter([bytes(100_000)] * 3)):
        assert httpx.post(server.url + MESSAGES, content=content, timeout=20).status_code == 413


def test_only_someone_who_has_signed_in_can_make_the_server_spool(server):
    for content in (bytes(200_000), iter([bytes(100_000)] * 2)):
        cookie = {"Cookie": f"quath_session{urlsplit(server.url).port}=made-up"}
        response = httpx.post(f"{server.url}/admin/login/", content=content, headers=cookie)
        assert response.status_code == 413 and "Sign in" in response.json()["detail"]


def test_a_chunked_body_is_read_whole(server):
    chunks = iter([b"tok", b"en=junk"])
    response = httpx.post(f"{server.url}/api/v1/introspect", content=chunks, auth=server.service)
    assert response.json() == {"active": False}


def test_a_query_that_is_not_encoded_is_no_fault(server):
    path = "/api/v1/server-keys/ml-dsa-44?pin=€".encode().decode("latin-1")
    assert status_of(start_request(server, path, method="GET")) == 400


def test_the_gate_does_not_wait_for_a_body(server):
    assert status_of(start_request(server, "/api/v1/gate/-", "Content-Length: 900")) == 401


@pytest.mark.parametrize("path", ["/api/v1/gate/admin/../-", "/api/v1/gate/-/./x"])
def test_the_gate_sees_dot_segments_as_they_were_sent(server, path):
    assert status_of(start_request(server, path)) == 400


@pytest.mark.parametrize(
    ("path", "header", "status"),
    [
        ("/api/v1/gate/-", "Authorization: Bearer \xff\xfe", 401),
        ("/api/v1/gate/%ff%00", "Accept: */*", 400),
        ("/api/v1/introspect", "Authorization: Basic \xff\xfe", 401),
        (MESSAGES, "User-Agent: caf\xe9", 400),
        (MESSAGES, "Content-Type: text/plain; charset*=x'y'%ff", 400),
        ("/api/v1/messages/%ff", "Accept: */*", 404),
        pytest.param(MESSAGES, f"Content-Length: {'0' * 5000}", 400, id="zeros"),
    ],
)
def test_odd_bytes_in_a_request_s_head_are_no_fault(server, path, header, status):
    assert status_of(start_request(server, path, header)) == status
