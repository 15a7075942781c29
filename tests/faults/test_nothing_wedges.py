"""A real server, with a database or a log reader that goes silent."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import psycopg
import pytest
from django.db import OperationalError
from django.db.utils import ConnectionHandler

from protocol.device import Device
from protocol.signatures.digests import content_digest
from protocol.signatures.requests import sign_request
from protocol.tokens import Token
from quath_site import databases
from registry.database import patience
from tests.support.environment import ROOT, postgres_server, scratch_database, wait_for
from tests.support.processes import wait_for_jobs
from tests.support.relay import relaying
from tests.support.server import installation

pytestmark = pytest.mark.once


@pytest.fixture
def relay():
    with scratch_database(postgres_server()) as url, relaying(url) as relay:
        relay.direct_url = url
        yield relay


def test_every_path_works_again_after_each_cut(relay, tmp_path):
    with installation(tmp_path, DATABASE_URL=relay.url) as server:
        Device(tmp_path / "device").enroll(server.start().register().to_text())
        token, stamped = Device(tmp_path / "device").token(), time.monotonic()

        def status(path, headers=None):
            return httpx.get(
                server.url + path, headers=headers, timeout=60, verify=False
            ).status_code

        def signed_status():
            age, url = time.monotonic() - stamped, "https://a.example/"
            signing = sign_request(Token.from_text(token), age, "GET", url, content_digest())
            headers = signing.headers | {"X-Forwarded-Method": "GET", "X-Forwarded-Uri": "/"}
            return status("/api/v1/gate/@a.example/-", headers)

        for _ in range(2):
            assert (
                server.introspect(token)["active"] and status("/readyz") == signed_status() == 200
            )
            # A connection that is cut in mid-use may fail that one request.
            time.sleep(0.1)
            relay.cut()
            with ThreadPoolExecutor(8) as pool:
                check = pool.submit(server.introspect, token)
                signed = pool.submit(signed_status)
                stamp = pool.submit(Device(tmp_path / "device").token)
                paths = ["/healthz", "/readyz", "/api/v1/server-keys/ml-dsa-44", "/admin/login/"]
                assert list(pool.map(status, paths)) == [200] * 4
                assert signed.result() == 200
                assert check.result()["active"] and server.introspect(stamp.result())["active"]
        wait_for_jobs(server)


def test_a_dropped_connection_is_replaced_and_leaves_no_lock(relay, django_db_blocker, monkeypatch):
    monkeypatch.setattr(patience, "_process", 1)
    database = ConnectionHandler({"default": databases.from_url(relay.url)})["default"]
    with django_db_blocker.unblock(), psycopg.connect(relay.direct_url, autocommit=True) as other:
        database.cursor().execute("BEGIN; SELECT pg_advisory_xact_lock(7)")
        relay.cut()
        with pytest.raises(OperationalError, match="not answered in 1 seconds"):
            database.cursor().execute("COMMIT")
        wait_for(lambda: other.execute("SELECT pg_try_advisory_lock(7)").fetchone()[0], "the lock")

        database.close_if_unusable_or_obsolete()
        with pytest.raises(OperationalError, match="not answered"):
            database.cursor().execute("SELECT pg_advisory_lock(7)")
        waiting = "SELECT FROM pg_locks WHERE locktype = 'advisory' AND objid = 7 AND NOT granted"
        wait_for(lambda: not other.execute(waiting).rowcount, "the backend to stop waiting")


@pytest.mark.once
def test_under_another_wsgi_server_the_log_and_the_database_hold_nothing_up(tmp_path):
    script = """
import httpx
from quath_site.wsgi import application
from registry.database import patience
http = httpx.Client(transport=httpx.WSGITransport(application), base_url="http://127.0.0.1")
assert {http.get("/api/v1/gate/-").status_code for _ in range(1000)} == {401}
assert patience.seconds() == patience.OF_A_SERVER
"""
    with installation(tmp_path) as server:
        options = {"cwd": ROOT, "env": server.environment, "stderr": subprocess.PIPE}
        with subprocess.Popen([sys.executable, "-c", script], **options) as process:
            try:
                assert process.wait(60) == 0
            finally:
                process.kill()


def test_a_log_that_nobody_reads_stops_nothing_and_is_reported(tmp_path):
    with installation(tmp_path, QUATH_METRICS_TOKEN="sesame") as server, ExitStack() as stack:
        server.log.touch()
        server.process = subprocess.Popen(
            [sys.executable, ROOT / "manage.py", "web", "--bind", server.bind, "--workers", "1"],
            env=server.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        wait_for(server.is_healthy, "the server to start")
        http = stack.enter_context(httpx.Client(base_url=server.url, timeout=20, verify=False))

        for _ in range(100):
            assert {http.get("/api/v1/gate/-").status_code for _ in range(200)} == {401}
            if (ready := http.get("/readyz").json())["log_lines_dropped"]:
                break

        assert any("Log lines are being dropped" in warning for warning in ready["warnings"])
        metrics = http.get("/metrics", headers={"Authorization": "Bearer sesame"}).text
        assert f"quath_log_lines_dropped_total {ready['log_lines_dropped']}.0" in metrics
        assert http.get("/admin/login/").status_code == 200
        server.stop()
        assert server.process.returncode == 0
