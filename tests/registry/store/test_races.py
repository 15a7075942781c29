"""Real threads and real commits. Each race runs on the database that the suite runs on."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from uuid import uuid4

import pytest
from django.db import connection

from protocol.keys import PrivateKey
from protocol.messages import Cycle, Reenroll, Register
from protocol.refusals import Refused
from registry.errors import OperationError
from registry.models import Client, Event, ServerKey, Token
from registry.operations import devices
from registry.operations.server_keys import rotate
from tests.support.messages import RawDevice

pytestmark = pytest.mark.django_db(transaction=True)
THREADS = 8


def together(calls):
    barrier = threading.Barrier(len(calls))

    def run(call):
        try:
            connection.ensure_connection()
            barrier.wait(60)
            return call()
        except (OperationError, Refused) as error:
            return error
        finally:
            connection.close()

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))


def race(device, requests):
    responses = together([partial(device.send, request) for request in requests])
    return Counter(r.headers.get("quath-refusal", r.status_code) for r in responses)


def test_of_stamps_with_one_time_exactly_one_wins(raw_device):
    for time in range(3):
        requests = [raw_device.stamp_request(time) for _ in range(THREADS)]
        assert race(raw_device, requests) == {200: 1, "WRONG_TIME": THREADS - 1}
    assert raw_device.row.protocol_time == Token.objects.count() == 3


def test_copies_of_a_cycle_all_succeed_and_act_once(raw_device):
    request, _ = raw_device.cycle_request()
    assert race(raw_device, [request] * THREADS) == {200: THREADS}
    assert Event.objects.filter(action="client.cycle").count() == 2


def test_of_different_cycles_one_wins_and_the_rest_are_not_authentic(raw_device):
    requests = [raw_device.cycle_request()[0] for _ in range(THREADS)]
    assert race(raw_device, requests) == {200: 1, 401: THREADS - 1}


def test_copies_of_a_register_all_succeed_and_act_once(raw_device, signer):
    request = Register.signed(uuid4(), PrivateKey.generate(raw_device.suite), *signer)
    assert race(raw_device, [request] * THREADS) == {200: THREADS}
    assert Event.objects.filter(subject_id=str(request.client_id)).count() == 1


def test_one_id_goes_to_one_key(raw_device, signer):
    client_id, keys = uuid4(), [PrivateKey.generate(raw_device.suite) for _ in range(THREADS)]
    requests = [Register.signed(client_id, key, *signer) for key in keys]
    assert race(raw_device, requests) == {200: 1, "ID_TAKEN": THREADS - 1}


def test_one_key_goes_to_one_device(api, raw_device, register, signer):
    key, others = PrivateKey.generate(raw_device.suite), [register() for _ in range(4)]
    requests = [Register.signed(uuid4(), key, *signer) for _ in range(4)]
    requests += [Cycle.signed(other.client_id, key, other.private_key) for other in others]
    assert race(raw_device, requests) == {200: 1, "KEY_REUSED": 7}


def test_one_count_goes_to_one_reenrolment(raw_device, signer):
    keys = [PrivateKey.generate(raw_device.suite) for _ in range(THREADS)]
    requests = [Reenroll.signed(raw_device.id, key, *signer, 0) for key in keys]
    assert race(raw_device, requests) == {200: 1, "WRONG_TIME": THREADS - 1}


def test_one_serial_goes_to_one_device(register):
    results = together([partial(register, serial="000417")] * THREADS)
    assert sum(isinstance(result, OperationError) for result in results) == THREADS - 1
    assert Client.objects.count() == Event.objects.filter(action="client.register").count() == 1


def test_no_token_outlives_a_suspension_that_it_raced(api, introspect, operator, register):
    for _ in range(5):
        device = RawDevice(api, register()).cycle()
        token, _ = together([device.token, partial(devices.suspend, operator, device.id, "lost")])
        devices.resume(operator, device.id, "found")
        assert isinstance(token, Refused) or introspect(token) == {"active": False}


def test_racing_rotations_leave_one_unbroken_line_of_keys(operator):
    results = together([partial(rotate, operator)] * 4)
    rotations = sum(isinstance(result, list) for result in results)
    assert rotations >= 1
    assert ServerKey.objects.count() == 3 * (1 + rotations)
    assert ServerKey.objects.filter(current=True).count() == 3
