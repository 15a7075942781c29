"""The command with curl, and the auth classes, against a real `quath serve`."""

import os
import subprocess
import sys
import threading
from wsgiref.simple_server import make_server

from docs.examples.readings_service import readings
from protocol.device import Device
from protocol.service.introspection import Introspector
from protocol.service.middleware import WsgiMiddleware
from tests.protocol.device.test_signing import MUTUAL, with_async_httpx, with_httpx, with_requests
from tests.support.environment import ROOT


def test_a_device_signs_in_every_way(server, tmp_path, home):
    server.quath("add_permission", "viewer", "--scope", "readings:read")
    device = Device(home)
    device.enroll(server.register().to_text())
    (reading := tmp_path / "reading.json").write_text('{"pulse": 61}\n')
    with make_server("127.0.0.1", 0, readings) as service:
        host = f"127.0.0.1:{service.server_port}"
        made, url = (
            server.quath("add_service", "signing", "--host", host),
            f"http://{host}/readings",
        )
        introspector = Introspector(
            server.url, made["client_id"], made["client_secret"], timeout=60
        )
        service.set_app(WsgiMiddleware(readings, introspector, authority=host, require_signed=True))
        threading.Thread(target=service.serve_forever, args=[0.01]).start()
        try:
            for post in (with_httpx, with_async_httpx, with_requests):
                assert post(url, device, b"{}", MUTUAL).status_code == 201
            sign = [sys.executable, "-m", "protocol.device.device_cli", "sign", "POST", url]
            headers = subprocess.check_output(
                [*sign, "--body", reading, "--content-type", "application/json"],
                cwd=ROOT,
                env=os.environ | {"QUATH_DEVICE_HOME": home, "XDG_RUNTIME_DIR": tmp_path},
            )
            curl = ["curl", "-s", "--noproxy", "*", "-H", "@-", "--data-binary", f"@{reading}", url]
            first, again = (subprocess.check_output(curl, input=headers) for _ in range(2))
        finally:
            service.shutdown()
    assert b'"reading": {"pulse": 61}' in first
    assert b'"status": 401' in again
