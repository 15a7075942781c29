"""The files in deploy/tls, run by the real nginx and Caddy in front of a real server."""

import os
import re
import socket
import sqlite3
import ssl
import subprocess
from contextlib import closing

import httpx
import pytest

from protocol.device import Device
from tests.support.environment import ROOT, free_port, program, wait_for
from tests.support.loopback import self_signed
from tests.support.server import installation

pytestmark = pytest.mark.once
FILES = ROOT / "deploy" / "tls"


def edited(name, replacements):
    text = (FILES / name).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text


def nginx(folder, port, upstream, certificate, key):
    site = edited(
        "nginx.conf",
        {
            "127.0.0.1:8000": upstream,
            "listen 443": f"listen 127.0.0.1:{port}",
            "/etc/ssl/quath/fullchain.pem": certificate,
            "/etc/ssl/quath/key.pem": key,
            "/var/log/nginx": folder,
        },
    )
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {folder}/{kind};" for kind in kinds)
    start = f"daemon off; master_process off; pid {folder}/pid; events {{}}"
    (folder / "conf").write_text(f"{start}\nhttp {{ access_log off; {paths}\n{site}}}")
    return [program("nginx"), "-e", "stderr", "-p", folder, "-c", folder / "conf"]


def caddy(folder, port, upstream, certificate, key):
    replacements = {
        "{\n\tlog {": "{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\nlog {",
        "auth.example.org} {\n": f"https://127.0.0.1:{port}}} {{\ntls {certificate} {key}\n",
        "127.0.0.1:8000": upstream,
    }
    (folder / "Caddyfile").write_text(edited("Caddyfile", replacements))
    return [program("caddy"), "run", "--config", folder / "Caddyfile"]


@pytest.mark.parametrize("configure", [nginx, caddy])
def test_the_console_and_devices_work_through_tls(configure, tmp_path):
    def is_listening():
        assert proxy.poll() is None, (tmp_path / "proxy.log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    port, (certificate, key) = free_port(), self_signed(tmp_path)
    url, trust = f"https://127.0.0.1:{port}", ssl.create_default_context(cafile=certificate)
    settings = {"QUATH_URL": url, "QUATH_TRUSTED_PROXIES": "127.0.0.1", "QUATH_METRICS_TOKEN": "m"}
    homes = dict.fromkeys(["HOME", "XDG_CONFIG_HOME", "XDG_DATA_HOME"], str(tmp_path))
    with (
        installation(tmp_path / "quath", DATABASE_URL="", **settings) as server,
        httpx.Client(base_url=url, verify=trust, follow_redirects=True, timeout=60) as http,
        (tmp_path / "proxy.log").open("w") as log,
    ):
        command = configure(tmp_path, port, server.bind, certificate, key)
        proxy = subprocess.Popen(command, env=os.environ | homes, stdout=log, stderr=log)
        try:
            server.start("web")
            wait_for(is_listening, "the proxy to start")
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
        finally:
            proxy.terminate()
            proxy.wait(60)
    logs = "".join(file.read_text() for file in tmp_path.glob("*.log"))
    assert "502" in logs and link.partition("token=")[2] not in logs
