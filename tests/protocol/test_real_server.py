"""The commands and the example service, as processes, against a real `quath serve`."""

import json
import os
import subprocess
import sys
from uuid import uuid4

import httpx
import pytest

from protocol.device import Device
from protocol.device.auth import HttpxAuth
from protocol.tokens import Token
from tests.protocol.service.test_signed import require_genuine, signed
from tests.support.environment import ROOT, free_port


@pytest.fixture
def run(tmp_path):
    homes = {"QUATH_ADMIN_HOME": tmp_path / "admin", "QUATH_DEVICE_HOME": tmp_path / "device"}

    def run(program, *arguments, status=0):
        command = [sys.executable, "-m", f"protocol.device.{program}_cli", *arguments]
        result = subprocess.run(
            command, cwd=ROOT, env=os.environ | homes, capture_output=True, text=True, timeout=120
        )
        assert result.returncode == status, result.stderr
        return result.stderr if status else result.stdout

    return run


def test_a_factory_line_sees_a_device_through_its_life(server, run, tmp_path):
    public_key = json.loads(run("admin", "keygen"))["public_key_file"]
    name, file = f"line-{uuid4().hex[:6]}", tmp_path / "pump.txt"
    own = server.quath(
        "add_administrator", name, "--suite", "ml-dsa-87", "--public-key", public_key
    )
    made = run("admin", "register", "--server", server.url, "--admin-id", own["id"], "--out", file)
    device_id = json.loads(made)["id"]

    run("device", "enroll", file)
    token = run("device", "token").removesuffix("\n")
    assert server.introspect(token)["sub"] == device_id
    assert json.loads(run("device", "cycle", "--suite", "ml-dsa-87"))["suite"] == "ml-dsa-87"

    run("admin", "reenroll", device_id)
    run("device", "enroll", json.loads(run("admin", "reenroll", device_id))["credential"])
    assert server.introspect(token) == {"active": False}
    assert server.introspect(run("device", "token").strip())["sub"] == device_id

    run("admin", "deregister", device_id)
    assert "DEREGISTERED" in run("device", "token", status=3)


def test_the_example_service_takes_a_reading(server, tmp_path):
    scopes = "--scope", "readings:read", "--scope", "readings:write"
    server.quath("add_permission", "example-test", *scopes)
    device = Device(tmp_path)
    device.enroll(server.register().to_text())
    port = free_port()
    made = server.quath("add_service", "example-test", "--host", f"127.0.0.1:{port}")
    values = server.url, made["client_id"], made["client_secret"]
    names = "QUATH_URL", "QUATH_CLIENT_ID", "QUATH_CLIENT_SECRET"
    with subprocess.Popen(
        [sys.executable, "-m", "docs.examples.readings_service", str(port)],
        cwd=ROOT,
        env=os.environ | dict(zip(names, values, strict=True)),
        stdout=subprocess.PIPE,
        text=True,
    ) as service:
        try:
            url = service.stdout.readline().strip()
            with httpx.Client(auth=HttpxAuth(device, "example-test"), timeout=60) as client:
                assert client.post(url, json={"pulse": 61}).status_code == 201
                assert client.post(url, json=[61]).status_code == 400
                assert client.get(url).json() == [{"pulse": 61}]
                assert client.get(url, auth=HttpxAuth(device)).status_code == 403
                assert client.get(url, auth=None).status_code == 401
                token = Token.from_text(Device(tmp_path).token("example-test"))
                request, key = signed(token, url=f"{url}?{'%26' * 5000}", mutual=True)
                answer = client.request(**request, auth=None)
                require_genuine(key, 201, answer.headers, answer.content)
                assert client.request(**request, auth=None).status_code == 401
        finally:
            service.terminate()
