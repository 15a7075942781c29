"""Protocol time, and why a repeated or delayed request is harmless."""

import pytest

from protocol.keys import PrivateKey
from protocol.server.records import DAY
from tests.rules.server import LEVEL_1, LEVEL_3, NOT_AUTHENTIC, OK, Outcome, Party, stranger


def test_time_counts_from_zero_with_each_new_key(server):
    server.set_policy(first_cycle=False)
    device = server.registered()
    for new_key in (server.cycle, server.reenroll, server.cycle):
        assert [server.token(device, at=at).protocol_time for at in range(3)] == [0, 1, 2]
        new_key(device)


def test_a_repeated_stamp_gets_wrong_time_and_keeps_no_one_out_of_step(server, device):
    granted = server.stamp_request(device)
    token = server.must(granted).token
    refused = server.stamp_request(device, protocol=2)
    server.send(refused)
    before = server.record(device)

    for request in (granted, refused) * 3:
        assert server.send(request) == Outcome("WRONG_TIME", 2)
    assert server.record(device) == before
    assert server.check(token).active


@pytest.fixture(params=["REGISTER", "CYCLE", "CYCLE into another suite", "REENROLL"])
def in_effect(request, server):
    """A device that has stamped, and the request that installed its key."""
    server.set_policy(first_cycle=False)
    device = stranger()
    server.must(message := server.register_request(device))
    if request.param == "REENROLL":
        message = server.reenroll(device)
    elif request.param != "REGISTER":
        message = server.cycle(device, LEVEL_1 if request.param == "CYCLE" else LEVEL_3)
    return device, message, server.token(device)


def test_a_repeat_succeeds_and_changes_nothing(server, in_effect):
    device, request, token = in_effect
    server.now += 100
    before = server.record(device)

    assert server.send(request) == Outcome(OK)
    assert server.record(device) == before
    assert server.check(token).active


def test_a_repeat_comes_ahead_of_any_refusal_and_leaves_an_order_standing(server, in_effect):
    device, request, _ = in_effect
    server.order_cycle(device.id)
    server.suspend(device.id)
    server.now += 500 * DAY
    before = server.record(device)

    assert server.send(request) == Outcome(OK)
    assert server.record(device) == before


@pytest.mark.parametrize("since", ["cycle", "reenroll", "deregister"])
def test_a_request_whose_effect_has_passed_does_not_succeed(server, in_effect, since):
    device, request, _ = in_effect
    if since == "reenroll":
        server.reenroll(device, server.record(device).reenrolments)
    else:
        getattr(server, since)(device)
    before = server.record(device)

    expected = {
        "REGISTER": "ID_TAKEN",
        "CYCLE": "DEREGISTERED" if since == "deregister" else NOT_AUTHENTIC,
        "REENROLL": "WRONG_TIME",
    }
    assert server.send(request).name == expected[request.kind.name]
    assert server.record(device) == before


def test_a_repeat_may_be_signed_afresh(server, device):
    old = Party(device.id, device.key)
    first = server.cycle(device)
    second = server.cycle_request(old, device.key)

    assert bytes(second) != bytes(first)
    assert server.send(second) == Outcome(OK)


def test_a_repeated_cycle_needs_the_approval_of_the_key_before(server):
    device = server.registered()
    oldest = Party(device.id, device.key)
    server.cycle(device)
    server.cycle(device)

    assert server.send(server.cycle_request(oldest, device.key)).name == NOT_AUTHENTIC


def test_a_repeated_deregister_succeeds_from_either_signer(server, device):
    requests = [server.deregister_request(device, by) for by in (device, server.administrator)]
    server.must(requests[0])
    before = server.record(device)
    server.now += 500 * DAY

    assert [server.send(request).name for request in requests] == [OK, OK]
    assert server.record(device) == before


def test_a_delayed_reenroll_cannot_undo_a_later_one(server, device):
    delayed = server.reenroll_request(device)
    server.reenroll(device)

    assert server.send(delayed) == Outcome("WRONG_TIME", 1)
    assert server.record(device).key == device.key.public_key


def test_a_delayed_cycle_cannot_undo_a_later_one(server, device):
    delayed = server.cycle_request(device)
    server.cycle(device)

    assert server.send(delayed).name == NOT_AUTHENTIC


def test_reenrolling_with_the_same_key_and_the_next_count_is_no_repeat(server, device):
    key = PrivateKey.generate(LEVEL_1)
    server.must(server.reenroll_request(device, key, count=0))

    assert server.send(server.reenroll_request(device, key, count=1)) == Outcome("KEY_REUSED")
