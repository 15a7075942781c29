"""Several nodes on one PostgreSQL, one of them through PgBouncer, each with a home of its own."""

import os
import secrets
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import httpx
import psycopg
import pytest

from protocol.chains import parse_chain
from protocol.client import stamp_machine
from protocol.device import Device
from protocol.refusals import Reason, Refused
from protocol.signatures.digests import content_digest
from protocol.signatures.requests import sign_request
from protocol.tokens import Token
from registry.store.refusals import EVENTS_AN_HOUR
from tests.support.daemons import PgBouncer, Postgres, Redis
from tests.support.environment import wait_for
from tests.support.processes import children, launch, log_lines, verified_events, wait_for_jobs
from tests.support.server import installation

pytestmark = pytest.mark.once


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """All four start at once, on an empty database."""
    folder = tmp_path_factory.mktemp("nodes")
    with ExitStack() as stack:
        postgres = stack.enter_context(Postgres.running())
        pooler = stack.enter_context(PgBouncer.running(postgres.url))
        redis = stack.enter_context(Redis.running())
        shared = {"QUATH_MASTER_KEY": secrets.token_urlsafe(32), "REDIS_URL": redis.url}

        def node(name, url):
            return stack.enter_context(installation(folder / name, DATABASE_URL=url, **shared))

        direct, pooled = node("direct", postgres.url), node("pooled", pooler.url)
        worker = launch(node("worker", pooler.url), "worker")
        beat = launch(node("beat", postgres.url), "beat")
        for web in (direct, pooled):
            launch(web, "web", "--bind", web.bind, "--workers", "1")
        for web in (direct, pooled):
            wait_for(web.is_healthy, "a node to start")
        pooled._service, pooled._administrator = direct.service, direct.administrator
        yield SimpleNamespace(
            postgres=postgres, direct=direct, pooled=pooled, worker=worker, beat=beat
        )


def enrolled(node, home):
    credential = node.register()
    Device(home).enroll(credential.to_text())
    return credential.client_id


def signed_headers(token):
    signing = sign_request(token, 0, "GET", "https://a.example/", content_digest(b""))
    return signing.headers | {"X-Forwarded-Method": "GET", "X-Forwarded-Uri": "/"}


def at_the_gate(http, headers, node):
    return http.get(f"{node.url}/api/v1/gate/@a.example/-", headers=headers).status_code


def token_from(node, home):
    return Device(home, server_url=node.url).token()


def test_nodes_that_start_together_make_one_set_of_keys_and_each_runs_its_part(nodes):
    wait_for_jobs(nodes.pooled)
    with psycopg.connect(nodes.postgres.url) as database:
        assert database.execute("SELECT count(*) FROM registry_serverkey").fetchone() == (3,)
    parts = [("direct", "web"), ("pooled", "web"), ("worker", "worker"), ("beat", "beat")]
    for name, part in parts:
        node = getattr(nodes, name)
        assert wait_for(lambda node=node: children(node), part) == children(node, part)
        assert not [line for line in log_lines(node) if line["level"] == "error"]


def test_a_suspension_on_one_node_fails_the_next_check_on_the_other(nodes, tmp_path):
    device = enrolled(nodes.direct, tmp_path)
    for issuer, checker in [(nodes.direct, nodes.pooled), (nodes.pooled, nodes.direct)]:
        Device(tmp_path, server_url=checker.url).cycle()
        token = token_from(issuer, tmp_path)
        assert checker.introspect(token)["active"]
        issuer.quath("suspend_device", device)
        assert checker.introspect(token) == {"active": False}
        with pytest.raises(Refused) as refused:
            token_from(checker, tmp_path)
        assert refused.value.reason is Reason.SUSPENDED
        issuer.quath("resume_device", device)


def test_of_eight_copies_of_a_signed_request_over_two_nodes_one_succeeds(nodes, tmp_path):
    enrolled(nodes.direct, tmp_path)
    token = Token.from_text(token_from(nodes.direct, tmp_path))
    with ThreadPoolExecutor(8) as pool, httpx.Client(timeout=60, verify=False) as http:
        for _ in range(10):
            copies = [nodes.direct, nodes.pooled] * 4
            statuses = pool.map(partial(at_the_gate, http, signed_headers(token)), copies)
            assert sorted(statuses) == [200] + [401] * 7


def test_nodes_that_race_to_refuse_share_one_cap_on_events(nodes):
    device = nodes.direct.register()

    def refusal(node):
        stamp = stamp_machine(device.client_id, device.private_key, 10**6, server_key)
        answer = http.post(f"{node.url}/api/v1/messages/ml-dsa-44", content=stamp.poll_transmit())
        return answer.headers["quath-refusal"]

    with ThreadPoolExecutor(8) as pool, httpx.Client(timeout=60, verify=False) as http:
        chain = http.get(f"{nodes.direct.url}/api/v1/server-keys/ml-dsa-44").content
        server_key = parse_chain(chain)[-1].key
        (reason,) = set(pool.map(refusal, [nodes.direct, nodes.pooled] * 12))
    with psycopg.connect(nodes.postgres.url) as database:
        which = [str(device.client_id), reason.lower()]
        tallies = database.execute(
            "SELECT count, recorded FROM registry_tally WHERE subject = %s AND outcome = %s", which
        ).fetchall()
        (events,) = database.execute(
            "SELECT count(*) FROM registry_event WHERE subject_id = %s AND outcome = %s", which
        ).fetchone()
    # There are two rows if an hour ended meanwhile.
    assert len(tallies) <= 2 and sum(count for count, _ in tallies) == 24
    assert events == sum(min(count, EVENTS_AN_HOUR) for count, _ in tallies)
    assert events == sum(recorded for _, recorded in tallies)


def test_pgbouncer_serves_more_clients_than_it_has_backends(nodes, tmp_path):
    def whole_job(number):
        enrolled(nodes.pooled, home := tmp_path / str(number))
        return [nodes.pooled.introspect(token_from(nodes.pooled, home)) for _ in range(8)]

    with ThreadPoolExecutor(6) as pool:
        assert all(one["active"] for some in pool.map(whole_job, range(6)) for one in some)
    assert httpx.get(f"{nodes.pooled.url}/admin/login/").status_code == 200
    # A device would retry a failure, and so hide it.
    assert not [line for line in log_lines(nodes.pooled) if line["level"] == "error"]


def test_killing_a_node_loses_nothing_that_it_acknowledged(nodes, tmp_path):
    victim, home = nodes.direct, tmp_path / "device"
    device = str(enrolled(victim, home))
    tokens = [token_from(victim, home) for _ in range(3)]
    Device(home).cycle()
    httpx.post(f"{victim.url}/api/v1/revoke", data={"token": tokens[0]}).raise_for_status()
    spent = signed_headers(Token.from_text(tokens[1]))
    assert at_the_gate(httpx, spent, victim) == 200
    for pid in (victim.process.pid, *children(victim)):
        os.kill(pid, signal.SIGKILL)
    victim.process.wait()

    tokens.append(token_from(nodes.pooled, home))
    assert [nodes.pooled.introspect(one)["active"] for one in tokens] == [False, True, True, True]
    assert at_the_gate(httpx, spent, nodes.pooled) == 401
    events = verified_events(nodes.pooled, tmp_path / "export")
    actions = [event["action"] for event in events if event["subject"]["id"] == device]
    assert (actions.count("client.stamp"), actions.count("client.cycle")) == (4, 2)
    victim.start("web")


def test_no_request_fails_once_the_database_is_back(nodes, tmp_path):
    node, paths = (
        nodes.direct,
        ["healthz", "readyz", "api/v1/server-keys/ml-dsa-44", "admin/login/"],
    )
    enrolled(node, tmp_path)
    token = token_from(node, tmp_path)

    def statuses():
        """At once, so that each of the server's threads has a connection."""
        with ThreadPoolExecutor(8) as pool, httpx.Client(base_url=node.url, timeout=60) as http:
            return {response.status_code for response in pool.map(http.get, paths * 8)}

    assert statuses() == {200}
    nodes.postgres.crash()
    assert httpx.get(f"{node.url}/healthz").status_code == 503
    with pytest.raises(httpx.HTTPStatusError, match="503"):
        node.introspect(token)
    nodes.postgres.start()
    assert statuses() == {200}
    assert node.introspect(token)["active"]
    wait_for(nodes.pooled.is_healthy, "PgBouncer to reconnect")
    wait_for_jobs(nodes.pooled, ["sealing"])
