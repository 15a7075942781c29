"""`quath serve` as an operator meets it."""

import json
import os
import re
import secrets
import signal
import socket
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from unittest import mock

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from protocol.device import Device
from tests.support.environment import free_port, wait_for
from tests.support.processes import alive, children, launch, log_lines, wait_for_jobs
from tests.support.server import installation

pytestmark = pytest.mark.once
METRICS_TOKEN = secrets.token_hex(8)


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serve")
    (folder / "metrics-token").write_text(f"{METRICS_TOKEN}\n")
    with installation(folder, DATABASE_URL="") as server:
        yield server


@pytest.fixture
def running(own):
    if own.process is None or own.process.poll() is not None:
        start(own)
    return own


def start(server):
    """With relative paths, in a folder that is not the checkout."""
    relative = {"QUATH_HOME": "home", "QUATH_METRICS_TOKEN_FILE": "metrics-token"}
    with mock.patch.dict(server.environment, relative):
        launch(server, "serve", "--bind", server.bind, cwd=server.folder, process_group=0)
    wait_for(server.is_healthy, "the server to start")
    wait_for(lambda: len(children(server)) == 4, "every process")


def refusal(server, *arguments, **environment):
    with installation(server.folder, **{"DATABASE_URL": ""} | environment) as other:
        result = other.run("serve", "--bind", other.bind, *arguments)
    assert result.returncode == 1 and not result.stdout
    (line,) = result.stderr.splitlines()
    return line


def sample(server, name, **labels):
    headers = {"Authorization": f"Bearer {METRICS_TOKEN}"}
    text = httpx.get(f"{server.url}/metrics", headers=headers, verify=False).text
    samples = [one for family in text_string_to_metric_families(text) for one in family.samples]
    return sum(one.value for one in samples if (one.name, one.labels) == (name, labels))


def test_the_banner_has_a_link_that_opens_and_the_log_has_no_secret(running, tmp_path):
    banner = running.log.read_text()
    assert f"Console    {running.url}/admin/" in banner
    # That one depends on this machine's SQLite.
    assert set(re.findall(r"quath\.W\d+", banner)) <= {"quath.W009"}
    link = re.findall(r"http\S+token=\S+", banner)[-1]
    page = httpx.get(link, follow_redirects=True)
    assert page.status_code == 200 and 'type="password"' in page.text
    credential = running.register().to_text()
    Device(tmp_path).enroll(credential)
    token = Device(tmp_path).token()
    assert running.introspect(token)["active"]
    wait_for_jobs(running)

    lines = log_lines(running)
    (line,) = [one for one in lines if one.get("request_id") == page.headers["Quath-Request-Id"]]
    assert (line["route"], line["status"], line["source"]) == ("console", 200, "127.0.0.1")
    assert {line["level"] for line in lines} == {"info"}
    assert not [line for line in lines if line.get("route") in ("introspect", "healthz")]
    for secret in (link.partition("token=")[2], credential, token, running.service[1]):
        assert secret not in json.dumps(lines)


def test_metrics_count_every_worker_and_outlive_their_deaths(running):
    def count():
        return sample(running, "quath_http_requests_total", route="gate", status="401")

    def ask(_):
        return httpx.get(f"{running.url}/api/v1/gate/-", verify=False).status_code

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(ask, range(30))) == {401}
    assert {count() for _ in range(6)} == {30}
    victims = children(running)
    for pid in victims:
        os.kill(pid, signal.SIGKILL)
    wait_for(lambda: len(children(running) - victims) == 4, "new processes")
    assert count() == 30


def test_each_failure_to_start_is_one_clear_line(running):
    assert f"Cannot listen on {running.bind}: another" in refusal(running, "--bind", running.bind)
    assert "--workers '0' is not valid" in refusal(running, "--workers", "0")
    assert "wrong master key" in refusal(running, QUATH_MASTER_KEY=secrets.token_urlsafe(32))
    assert "quath.E001" in refusal(running, QUATH_PERMISSION_RESOLVERS="9=absent.resolve")
    line = refusal(running, DATABASE_URL=f"postgres://quath:hunter2@127.0.0.1:{free_port()}/quath")
    assert "Cannot reach the database" in line and "hunter2" not in line


def test_a_restore_is_refused_while_it_runs(running):
    assert "Stop it first" in running.run("restore", "any", "--replace").stderr


def test_ctrl_c_stops_everything_even_with_a_request_stalled(running):
    pids, before = children(running), running.log.read_text()
    with socket.create_connection(("127.0.0.1", int(running.bind.split(":")[1]))) as stalled:
        stalled.sendall(b"POST /api/v1/revoke HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n")
        os.killpg(running.process.pid, signal.SIGINT)
        assert running.process.wait(25) == 0
    assert not alive(pids)
    assert "Traceback" not in running.log.read_text().removeprefix(before)
    with closing(sqlite3.connect(running.home / "quath.sqlite3")) as database:
        query = (
            "SELECT action, reason FROM registry_event WHERE action LIKE 'server.st%' ORDER BY id"
        )
        events = database.execute(query).fetchall()
    assert events[-2:] == [("server.start", ""), ("server.stop", "SIGINT")]


def test_killing_the_parent_leaves_no_orphan_and_frees_the_port(running):
    pids = children(running)
    running.process.kill()
    running.process.wait()
    wait_for(lambda: not alive(pids), "the children to end")
    socket.create_server(("127.0.0.1", int(running.bind.split(":")[1]))).close()


def test_another_address_reaches_the_links_and_the_allowed_hosts(own):
    """Not one of the hosts that are always allowed."""
    try:
        socket.create_server(("127.0.0.2", 0)).close()
    except OSError:
        pytest.skip("127.0.0.2 is not a local address here")
    with installation(own.folder, DATABASE_URL="") as server:
        server.bind = f"127.0.0.2:{free_port()}"
        server.url = f"http://{server.bind}"
        server.start("web")
        assert httpx.get(f"{server.url}/admin/login/").status_code == 200
        assert (server.home / "url").read_text() == server.url
