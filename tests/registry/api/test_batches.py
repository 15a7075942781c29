"""Requests that share a query must never get each other's answers."""

import base64
import io
import json
import random
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import connection, transaction

from protocol.client import stamp_machine
from protocol.permissions import permissions_for
from registry.api.application import handle
from registry.audit import sealer
from registry.keys import server_keys
from registry.models import Event, Group, Token
from registry.operations import devices, permissions, services
from registry.store.sharing import MAX_TOGETHER
from tests.support.environment import wait_for
from tests.support.messages import RawDevice


def introspection(token, service, secret):
    body, pair = f"token={token}".encode(), f"{service.id}:{secret}".encode()
    return {
        "REQUEST_METHOD": "POST",
        "PATH_INFO": "/api/v1/introspect",
        "CONTENT_LENGTH": str(len(body)),
        "HTTP_AUTHORIZATION": f"Basic {base64.b64encode(pair).decode()}",
        "wsgi.input": io.BytesIO(body),
    }


def gate(token, scopes):
    path, header = f"/api/v1/gate/{scopes}", f"Bearer {token}"
    return {"REQUEST_METHOD": "GET", "PATH_INFO": path, "HTTP_AUTHORIZATION": header}


def summary(reply):
    claims = json.loads(reply.body or "{}")
    return reply.status, claims.get("sub") or dict(reply.headers).get("Quath-Device-Id")


@pytest.mark.django_db(transaction=True)
def test_each_check_of_a_batch_gets_its_own_answer(api, operator, register):
    service, secret = services.add(operator, "Relevés")
    code = permissions.define(operator, "it's {a,b}", ["dose"])
    permissions.set_grant(operator, code, Group.objects.get(), True)
    pump, monitor, lost = (RawDevice(api, register()).cycle() for _ in range(3))
    dosing, plain, revoked = pump.token(permissions_for(code.code)), monitor.token(), lost.token()
    devices.suspend(operator, lost.id, "lost")
    cases = [
        (lambda: introspection(dosing, service, secret), (200, str(pump.id))),
        (lambda: introspection(plain, service, secret), (200, str(monitor.id))),
        (lambda: introspection(revoked, service, secret), (200, None)),
        (lambda: introspection("junk", service, secret), (200, None)),
        (lambda: introspection(plain, service, "wrong"), (401, None)),
        (lambda: gate(dosing, "dose"), (200, str(pump.id))),
        (lambda: gate(plain, "dose"), (403, None)),
        (lambda: gate(revoked, "-"), (401, None)),
        (lambda: gate(dosing, "../-"), (400, None)),
    ]
    for size in range(1, MAX_TOGETHER + 1):
        batch = random.Random(size).choices(cases, k=size)
        handled = handle([make() for make, _ in batch])
        assert [summary(reply) for _, reply in handled] == [wanted for _, wanted in batch]


def message(request):
    data = bytes(request)
    return {
        "REQUEST_METHOD": "POST",
        "PATH_INFO": "/api/v1/messages/ml-dsa-44",
        "CONTENT_LENGTH": str(len(data)),
        "wsgi.input": io.BytesIO(data),
    }


def outcomes(requests):
    replies = [reply for _, reply in handle([message(request) for request in requests])]
    return [dict(reply.headers).get("Quath-Refusal", reply.status) for reply in replies]


def in_its_own_connection(call, *arguments):
    try:
        return call(*arguments)
    finally:
        connection.close()


@pytest.fixture
def fleet(transactional_db, api, register):
    return [RawDevice(api, register(f"Pompe é{number}")).cycle() for number in range(6)]


def test_each_stamp_of_a_batch_gets_its_own_token_and_event(fleet, introspect):
    server_key = server_keys.current_key(fleet[0].suite)
    machines = [stamp_machine(device.id, device.key, 0, server_key) for device in fleet]
    handled = handle([message(machine.poll_transmit()) for machine in machines])
    for device, machine, (_, reply) in zip(fleet, machines, handled, strict=True):
        machine.recv(reply.body)
        assert introspect(machine.poll_result().to_text())["sub"] == str(device.id)
    stamps = Event.objects.filter(action="client.stamp").order_by("id")
    assert [(event.subject_id, event.subject_name) for event in stamps] == [
        (str(device.id), device.row.name) for device in fleet
    ]
    assert sealer.seal().checkpoint.size == Event.objects.count()


def test_refusals_forgeries_and_rivals_in_a_batch_touch_no_one_else(fleet, operator):
    good, suspended, late, forged, rival, _ = fleet
    devices.suspend(operator, suspended.id, "lost")
    requests = [good.stamp_request(0), suspended.stamp_request(0), late.stamp_request(3)]
    requests += [bytes(forged.stamp_request(0))[:-4] + b"fake", b"\x04"]
    requests += [rival.stamp_request(0) for _ in range(3)]
    results = outcomes(requests)
    assert results[:5] == [200, "SUSPENDED", "WRONG_TIME", 401, 400]
    assert Counter(results[5:]) == {200: 1, "WRONG_TIME": 2}
    assert [device.row.protocol_time for device in fleet] == [1, 1, 0, 0, 1, 0]
    assert Counter(Token.objects.values_list("client", flat=True)) == {good.id: 1, rival.id: 1}
    winner = requests[5 + results[5:].index(200)]
    stored = bytes(Token.objects.get(client=rival.id).preview_hash)
    assert stored == rival.suite.hash(bytes(winner.preview))


def test_of_batches_that_race_for_the_same_devices_one_stamp_each_wins(fleet):
    with ThreadPoolExecutor(4) as threads:
        for time in range(5):
            orders = [random.sample(fleet, len(fleet)) for _ in range(4)]
            batches = [[device.stamp_request(time) for device in order] for order in orders]
            results = threads.map(in_its_own_connection, [outcomes] * 4, batches)
            assert sum(map(Counter, results), Counter()) == {200: 6, "WRONG_TIME": 18}
    assert Token.objects.count() == 30


@pytest.mark.postgresql_only
def test_a_stamp_whose_device_is_being_suspended_waits_and_is_refused(fleet, operator):
    with ThreadPoolExecutor(1) as thread:
        with transaction.atomic():
            devices.suspend(operator, fleet[0].id, "lost")
            requests = [device.stamp_request(0) for device in fleet[:3]]
            results = thread.submit(in_its_own_connection, outcomes, requests)
            wait_for(lambda: Token.objects.count() == 2, "the other stamps to commit")
        assert results.result(60) == ["SUSPENDED", 200, 200]
