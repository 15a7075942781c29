import json
import os
import re
import subprocess
import sys
from pathlib import Path

import httpx
import pytest

from registry.inventory.conditions import CONDITIONS
from tests.support.environment import ROOT, free_port, wait_for

pytestmark = pytest.mark.once


def is_up(demo, client):
    assert demo.poll() is None
    try:
        return client.get("/healthz").status_code == 200
    except httpx.TransportError:
        return False


def test_the_demo_has_every_state_and_leaves_the_real_installation_alone(tmp_path):
    bind, real = f"127.0.0.1:{free_port()}", tmp_path / "real"
    environment = os.environ | {
        "QUATH_HOME": str(real),
        "DATABASE_URL": f"sqlite:///{real}.sqlite3",
        "QUATH_MASTER_KEY_FILE": f"{real}.key",
    }
    command = [sys.executable, ROOT / "manage.py", "demo", "--bind", bind, "--devices", "16"]
    with (
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as demo,
        httpx.Client(base_url=f"http://{bind}", timeout=60, follow_redirects=True) as client,
    ):
        try:
            told = json.loads(demo.stdout.readline())
            wait_for(lambda: is_up(demo, client), "the demo")
            csrf = re.search(r'csrfmiddlewaretoken" value="(\w+)', client.get(told["url"]).text)[1]
            form = {
                "username": "auditor",
                "password": told["password"],
                "csrfmiddlewaretoken": csrf,
            }
            home = client.post("/admin/login/", data=form).text
            assert "Needs attention" in home
            assert "failed its check" not in home
            for key in CONDITIONS.keys() - {
                "stranded",
                "restored",
                "caught-up",
                "stuck",
                "rolled-back",
                "looping",
            }:
                assert (
                    "/admin/devices/" in client.get(f"/admin/registry/client/?show={key}").text
                ), key
            monitors, theatres = (client.get(f"/admin/groups/{id_}/").text for id_ in (3, 4))
            assert "Still sends bearers" in monitors
            assert "100% of checks were signed" in theatres
        finally:
            demo.terminate()
    assert demo.returncode == 0
    assert not Path(told["home"]).exists()
    assert list(tmp_path.iterdir()) == []
