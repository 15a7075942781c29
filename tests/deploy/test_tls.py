"""The files in deploy/tls, run by the real nginx and Caddy in front of a real server."""

import re
import sqlite3
import ssl
from contextlib import closing

import httpx
import pytest

from protocol.device import Device
from tests.deploy.proxies import caddy_command, edited, nginx_command, running
from tests.support.environment import ROOT, free_port
from tests.support.loopback import self_signed
from tests.support.node import run_node
from tests.support.server import installation

pytestmark = pytest.mark.once
FILES = ROOT / "deploy" / "tls"


def nginx(folder, port, upstream, certificate, key):
    site = edited(
        FILES / "nginx.conf",
        {
            "127.0.0.1:8000": upstream,
            "listen 443": f"listen 127.0.0.1:{port}",
            "/etc/ssl/quath/fullchain.pem": certificate,
            "/etc/ssl/quath/key.pem": key,
            "/var/log/nginx": folder,
        },
    )
    return nginx_command(folder, site)


def caddy(folder, port, upstream, certificate, key):
    replacements = {
        "{\n\tlog {": "{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\nlog {",
        "auth.example.org} {\n": f"https://127.0.0.1:{port}}} {{\ntls {certificate} {key}\n",
        "127.0.0.1:8000": upstream,
    }
    return caddy_command(folder, edited(FILES / "Caddyfile", replacements))


@pytest.mark.parametrize("configure", [nginx, caddy])
def test_the_console_and_devices_work_through_tls(configure, tmp_path):
    port, (certificate, key) = free_port(), self_signed(tmp_path)
    url, trust = f"https://127.0.0.1:{port}", ssl.create_default_context(cafile=certificate)
    settings = {"QUATH_URL": url, "QUATH_TRUSTED_PROXIES": "127.0.0.1", "QUATH_METRICS_TOKEN": "m"}
    with (
        installation(tmp_path / "quath", DATABASE_URL="", **settings) as server,
        httpx.Client(base_url=url, verify=trust, follow_redirects=True, timeout=60) as http,
        running(configure(tmp_path, port, server.bind, certificate, key), tmp_path, port),
    ):
        server.start("web")
        (link,) = re.findall(r"https\S+token=\S+", server.log.read_text())
        page = http.get(link)
        assert page.status_code == 200 and "Strict-Transport-Security" in page.headers
        assert http.get("/metrics", headers={"Authorization": "Bearer m"}).status_code == 404

        forging = httpx.HTTPTransport(verify=trust)
        send = forging.handle_request
        forging.handle_request = lambda request: (
            request.headers.update({"X-Forwarded-For": "192.0.2.7"}) or send(request)
        )
        device = Device(tmp_path / "device", transport=forging, server_url=url)
        device.enroll(server.register().to_text())
        assert server.introspect(device.token())["active"]
        with closing(sqlite3.connect(server.home / "quath.sqlite3")) as database:
            query = "SELECT source FROM registry_event WHERE action = 'client.stamp'"
            assert database.execute(query).fetchall() == [("127.0.0.1",)]

        server.stop()
        assert http.get(link).status_code == 502
    logs = "".join(file.read_text() for file in tmp_path.glob("*.log"))
    assert "502" in logs and link.partition("token=")[2] not in logs


def test_openid_client_discovers_introspects_and_revokes_with_its_defaults(tmp_path, monkeypatch):
    port, (certificate, key) = free_port(), self_signed(tmp_path)
    url = f"https://127.0.0.1:{port}"
    monkeypatch.setenv("NODE_EXTRA_CA_CERTS", str(certificate))
    settings = {"QUATH_URL": url, "QUATH_TRUSTED_PROXIES": "127.0.0.1"}
    with (
        installation(tmp_path / "quath", DATABASE_URL="", **settings) as server,
        running(nginx(tmp_path, port, server.bind, certificate, key), tmp_path, port),
    ):
        credential, device = server.start("web").register(), Device(tmp_path / "device")
        device.enroll(credential.to_text())
        name, secret = server.service
        given = {"url": url, "id": name, "secret": secret, "token": device.token()}
        found = run_node(ROOT / "tests" / "deploy" / "openid_client.js", given)
    assert (found["live"]["active"], found["live"]["sub"]) == (True, str(credential.client_id))
    assert (found["wrongSecret"], found["revoked"]) == (401, {"active": False})
