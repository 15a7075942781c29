"""Requests on one event loop must never get each other's answers, delays or failures."""

import base64
import json
import random
from collections import Counter

import pytest
from django.db import connection, transaction

from protocol.client import stamp_machine
from protocol.messages import Deregister
from protocol.permissions import permissions_for
from registry.audit import sealer
from registry.keys import server_keys
from registry.models import Client, Event, Group, Token
from registry.operations import devices, permissions, policy, services
from registry.operations.server_keys import rotate
from tests.support.messages import RawDevice


def introspection(token, service, secret):
    pair = base64.b64encode(f"{service.id}:{secret}".encode()).decode()
    head = {"PATH_INFO": "/api/v1/introspect", "HTTP_AUTHORIZATION": f"Basic {pair}"}
    return head, f"token={token}".encode()


def gate(token, scopes="-"):
    return {"PATH_INFO": f"/api/v1/gate/{scopes}", "HTTP_AUTHORIZATION": f"Bearer {token}"}, b""


def message(request):
    return {"PATH_INFO": "/api/v1/messages/ml-dsa-44"}, bytes(request)


def summary(reply):
    claims = json.loads(reply.body or "{}")
    return reply.status, claims.get("sub") or dict(reply.headers).get("Quath-Device-Id")


def outcomes(futures):
    replies = [future.result(60) for future in futures]
    return [dict(reply.headers).get("Quath-Refusal", reply.status) for reply in replies]


@pytest.fixture
def fleet(loop, api, register):
    return [RawDevice(api, register(f"Pompe é{number}")).cycle() for number in range(6)]


def test_each_check_of_a_batch_gets_its_own_answer(loop, fleet, operator):
    service, secret = services.add(operator, "Relevés")
    code = permissions.define(operator, "it's {a,b}", ["dose"])
    permissions.set_grant(operator, code, Group.objects.get(), True)
    pump, monitor, lost = fleet[:3]
    dosing, plain, revoked = pump.token(permissions_for(code.code)), monitor.token(), lost.token()
    devices.suspend(operator, lost.id, "lost")
    cases = [
        (introspection(dosing, service, secret), (200, str(pump.id))),
        (introspection(plain, service, secret), (200, str(monitor.id))),
        (introspection(revoked, service, secret), (200, None)),
        (introspection("junk", service, secret), (200, None)),
        (introspection(plain, service, "wrong"), (401, None)),
        (gate(dosing, "dose"), (200, str(pump.id))),
        (gate(plain, "dose"), (403, None)),
        (gate(revoked), (401, None)),
        (gate(dosing, "../-"), (400, None)),
    ]

    for size in (*range(1, 17), 600):
        batch = random.Random(size).choices(cases, k=size)
        futures = loop.send(request for request, _ in batch)
        assert [summary(one.result(60)) for one in futures] == [wanted for _, wanted in batch]


def test_the_check_after_a_suspension_fails(loop, fleet, operator):
    request = gate(fleet[0].token())
    assert outcomes(loop.send([request] * 20)) == [200] * 20
    devices.suspend(operator, fleet[0].id, "lost")
    assert outcomes(loop.send([request] * 20)) == [401] * 20


def test_each_of_many_stamps_gets_its_own_token_and_event(loop, fleet, introspect):
    server_key = server_keys.current_key(fleet[0].suite)
    machines = [stamp_machine(device.id, device.key, 0, server_key) for device in fleet]

    futures = loop.send(message(machine.poll_transmit()) for machine in machines)

    for device, machine, future in zip(fleet, machines, futures, strict=True):
        machine.recv(future.result(60).body)
        assert introspect(machine.poll_result().to_text())["sub"] == str(device.id)
    stamps = Event.objects.filter(action="client.stamp").values_list("subject_id", "subject_name")
    assert sorted(stamps) == sorted((str(device.id), device.row.name) for device in fleet)
    assert sealer.seal().checkpoint.size == Event.objects.count()


def test_refusals_forgeries_and_rivals_touch_no_one_else(loop, fleet, operator):
    good, suspended, late, forged, rival, _ = fleet
    devices.suspend(operator, suspended.id, "lost")
    requests = [good.stamp_request(0), suspended.stamp_request(0), late.stamp_request(3)]
    requests += [bytes(forged.stamp_request(0))[:-4] + b"fake", b"\x04"]
    requests += [rival.stamp_request(0) for _ in range(3)]

    results = outcomes(loop.send(map(message, requests)))

    assert results[:5] == [200, "SUSPENDED", "WRONG_TIME", 401, 400]
    assert Counter(results[5:]) == {200: 1, "WRONG_TIME": 2}
    assert [device.row.protocol_time for device in fleet] == [1, 1, 0, 0, 1, 0]
    assert Counter(Token.objects.values_list("client", flat=True)) == {good.id: 1, rival.id: 1}
    winner = requests[5 + results[5:].index(200)]
    stored = bytes(Token.objects.get(client=rival.id).preview_hash)
    assert stored == rival.suite.hash(bytes(winner.preview))


def test_a_stamp_that_the_database_refuses_fails_no_other(loop, fleet):
    fleet[0].token()
    # Its next token would then repeat a key and time.
    Client.objects.filter(id=fleet[0].id).update(protocol_time=0)
    requests = [device.stamp_request(0) for device in reversed(fleet)]
    assert outcomes(loop.send(map(message, requests))) == [200] * 5 + [503]
    assert Token.objects.count() == 6


def ward_of(client_id, field):
    return [Client.objects.get(id=client_id).state]


def test_a_stamp_on_the_loop_can_do_all_that_needs_a_thread(loop, fleet, operator, settings):
    settings.QUATH_PERMISSION_RESOLVERS = {9: f"{__name__}.ward_of"}
    resolved, rolled_back = fleet[:2]
    stale = rolled_back.stamp_request(0)
    rolled_back.cycle()
    rotate(operator)
    server_keys.private_key.cache_clear()
    server_key, field = server_keys.current_key(resolved.suite), bytes([9] * 16)
    machine = stamp_machine(resolved.id, resolved.key, 0, server_key, field)

    stamped, refused = loop.send([message(machine.poll_transmit()), message(stale)])

    machine.recv(stamped.result(60).body)
    assert outcomes([refused, *loop.send([gate(machine.poll_result().to_text(), "active")])]) == [
        401,
        200,
    ]
    assert rolled_back.row.previous_key_used_at


def test_of_stamps_that_race_for_the_same_devices_one_each_wins(loop, fleet):
    for time in range(5):
        requests = [device.stamp_request(time) for device in random.sample(fleet * 4, 24)]
        assert Counter(outcomes(loop.send(map(message, requests)))) == {200: 6, "WRONG_TIME": 18}
    assert Token.objects.count() == 30


@pytest.mark.postgresql_only
def test_locked_devices_hold_up_nobody_else(loop, fleet, operator):
    locked, free = fleet[:3], fleet[3:]
    stuck = [device.stamp_request(time) for device in locked for time in (0, 9)]
    stuck += [device.cycle_request()[0] for device in locked * 2]
    with transaction.atomic():
        for device in locked:
            devices.suspend(operator, device.id, "lost")
        waiting = loop.send(map(message, stuck))
        assert outcomes(loop.send(message(one.stamp_request(0)) for one in free)) == [200] * 3
        assert not any(future.done() for future in waiting)
    assert outcomes(waiting) == ["SUSPENDED", "WRONG_TIME"] * 3 + ["SUSPENDED"] * 6


@pytest.mark.postgresql_only
def test_an_administrator_who_waits_for_a_device_holds_up_no_stamp(loop, fleet, operator, signer):
    locked, free = fleet[0], fleet[1:]
    stuck = Deregister.signed(locked.suite, locked.id, *signer)
    with transaction.atomic():
        devices.suspend(operator, locked.id, "lost")
        waiting = loop.send([message(stuck)] * 4)
        assert outcomes(loop.send(message(one.stamp_request(0)) for one in free)) == [200] * 5
        assert not any(future.done() for future in waiting)
    assert outcomes(waiting) == [200] * 4


def test_checks_that_wait_to_be_recorded_hold_up_no_other(loop, fleet, operator):
    audited, _ = policy.ensure_group(operator, "audited")
    policy.set_policy(operator, audited, {"audit_every_use": "yes"})
    audited.clients.add(fleet[0].row)
    watched, ordinary = gate(fleet[0].token()), gate(fleet[1].token())
    # On SQLite the transaction itself takes the one write lock.
    with transaction.atomic(), connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            cursor.execute("LOCK registry_event IN EXCLUSIVE MODE")
        waiting = [future for _ in range(8) for future in loop.send([watched])]
        assert outcomes(loop.send([ordinary, ({"PATH_INFO": "/healthz"}, b"")])) == [200, 200]
        assert not any(future.done() for future in waiting)
    assert outcomes(waiting) == [200] * 8
    assert Event.objects.filter(action="token.check").count() == 8
