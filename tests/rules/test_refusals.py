"""The several causes of each refusal, and where each begins."""

from dataclasses import replace

import pytest

from protocol.keys import PrivateKey
from protocol.permissions import permissions_for
from protocol.server.records import DAY, MAX_PROTOCOL_TIME
from tests.rules.server import LEVEL_1, LEVEL_3, LEVEL_5, OK, Outcome, Party, stranger


@pytest.mark.parametrize("at", [0, 2, MAX_PROTOCOL_TIME, 2**63 + 1, 2**64 - 1])
def test_wrong_time_tells_the_right_one(server, device, at):
    server.token(device)

    assert server.stamp(device, at=at) == Outcome("WRONG_TIME", 1)


@pytest.mark.parametrize("count", [0, 2, 2**64 - 1])
def test_wrong_time_tells_an_administrator_the_count(server, device, count):
    server.reenroll(device)

    assert server.send(server.reenroll_request(device, count=count)) == Outcome("WRONG_TIME", 1)


def test_a_delivered_key_must_cycle_before_it_stamps(server):
    device = server.registered()
    assert server.stamp(device) == Outcome("CYCLE_REQUIRED", 1)
    server.cycle(device)
    assert server.stamp(device).name == OK
    server.reenroll(device)
    assert server.stamp(device) == Outcome("CYCLE_REQUIRED", 1)


def test_a_delivered_key_stamps_when_the_policy_allows(server):
    server.set_policy(first_cycle=False)
    device = server.registered()
    assert server.stamp(device).name == OK
    server.reenroll(device)
    assert server.stamp(device).name == OK


def test_a_key_expires_in_the_last_twentieth_of_its_lifetime(server, device):
    server.set_policy(key_lifetime=1000)
    server.now += 949
    assert server.stamp(device).name == OK
    server.now += 51
    assert server.stamp(device) == Outcome("CYCLE_REQUIRED", 2)
    server.cycle(device)
    assert server.stamp(device).name == OK


def test_the_counter_never_wraps(server, device):
    server.set_protocol_time(device.id, MAX_PROTOCOL_TIME - 1)
    assert server.token(device).protocol_time == MAX_PROTOCOL_TIME - 1

    for _ in range(2):
        assert server.stamp(device) == Outcome("CYCLE_REQUIRED", MAX_PROTOCOL_TIME)
    server.cycle(device)
    assert server.token(device).protocol_time == 0


def test_an_ordered_cycle_is_met_by_one_cycle(server, device):
    server.order_cycle(device.id)
    assert server.stamp(device) == Outcome("CYCLE_REQUIRED", 1)
    server.cycle(device)
    assert server.stamp(device).name == OK


def test_an_ordered_move_stands_until_the_device_is_in_that_suite(server, device):
    server.order_cycle(device.id, LEVEL_5)
    for suite in (LEVEL_1, LEVEL_3, LEVEL_5):
        assert server.stamp(device) == Outcome("CYCLE_REQUIRED", 1, LEVEL_5)
        server.cycle(device, suite)
    assert server.stamp(device).name == OK


def test_only_cycle_required_names_the_wanted_suite(server, device):
    server.order_cycle(device.id, LEVEL_5)
    assert server.stamp(device, at=9) == Outcome("WRONG_TIME", 0)
    server.suspend(device.id)
    assert server.stamp(device) == Outcome("SUSPENDED", 1)


def test_an_order_ends_when_the_device_has_moved_above_it(server, device):
    server.order_cycle(device.id, LEVEL_3)
    server.cycle(device, LEVEL_5)

    assert server.stamp(device).name == OK


def test_an_order_into_a_suite_since_disabled_strands_no_one(server, device):
    server.order_cycle(device.id, LEVEL_5)
    server.enabled = (LEVEL_1,)

    assert server.stamp(device) == Outcome("CYCLE_REQUIRED", 1)
    server.cycle(device)
    assert server.stamp(device).name == OK


def test_a_key_of_a_disabled_suite_approves_the_cycle_out_of_it(server, device):
    server.enabled = (LEVEL_3,)
    server.cycle(device, LEVEL_3)

    assert server.token(device).suite_id == LEVEL_3.id


@pytest.mark.parametrize(
    "field",
    [
        permissions_for("absent"),
        permissions_for("READ"),
        permissions_for("rea"),
        permissions_for("read "),
        permissions_for("r%"),
        b"\x01read\0x".ljust(16, b"\0"),
        b"\x01\0read".ljust(16, b"\0"),
        b"\x01r\xe9ad".ljust(16, b"\0"),
        b"\x01".ljust(16, b"\0"),
        *(bytes([mode]) + permissions_for("read")[1:] for mode in (2, 8, 9, 255)),
    ],
    ids=lambda field: repr(field.rstrip(b"\0")),
)
def test_permission_denied(server, device, field):
    server.grant("read", "readings:read")

    assert server.stamp(device, permissions=field) == Outcome("PERMISSION_DENIED", 1)
    assert server.stamp(device, permissions=permissions_for("read")).name == OK


def test_a_resumed_device_works_again(server, device):
    server.suspend(device.id)
    request = server.cycle_request(device)
    assert server.send(request).name == "SUSPENDED"
    server.resume(device.id)
    assert server.stamp(device).name == OK
    # Which is why a device keeps its pending key after this refusal.
    assert server.send(request).name == OK


def test_nothing_revives_a_deregistered_device(server, device):
    server.must(server.deregister_request(device))
    server.resume(device.id)
    server.reprieve(device.id)

    assert server.stamp(device).name == "DEREGISTERED"
    assert server.send(server.cycle_request(device)).name == "DEREGISTERED"
    assert server.send(server.reenroll_request(device)).name == "DEREGISTERED"


def test_an_administrators_id_is_taken_for_ever(server):
    other = server.new_administrator(LEVEL_1)
    request = server.register_request(Party(other.id, stranger().key))
    assert server.send(request) == Outcome("ID_TAKEN")
    server.dismiss(other.id)
    assert server.send(request) == Outcome("ID_TAKEN")


def test_no_key_is_installed_twice_for_anyone(server):
    device, neighbour, gone = (server.registered() for _ in range(3))
    serving, dismissed = (server.new_administrator(LEVEL_1) for _ in range(2))
    used = [device.key, neighbour.key, gone.key, serving.key, dismissed.key]
    server.cycle(device)
    server.cycle(neighbour)
    server.deregister(gone)
    server.dismiss(dismissed.id)

    for key in (*used, device.key, neighbour.key):
        for request in (
            server.register_request(replace(stranger(), key=key)),
            server.cycle_request(device, key),
            server.reenroll_request(device, key),
        ):
            assert server.send(request) == Outcome("KEY_REUSED")


def test_a_refused_key_is_not_used_up(server, device):
    key = PrivateKey.generate(LEVEL_1)
    assert server.send(server.register_request(replace(device, key=key))).name == "ID_TAKEN"

    assert server.send(server.cycle_request(device, key)).name == OK


def test_an_administrator_vouches_up_to_their_own_level(server):
    middle = server.new_administrator(LEVEL_3)

    outcomes = [
        server.send(server.register_request(stranger(suite), by=middle)).name
        for suite in (LEVEL_1, LEVEL_3, LEVEL_5)
    ]

    assert outcomes == [OK, OK, "SUITE_TOO_WEAK"]


def test_reenrolment_may_lower_a_devices_level(server):
    device = server.enrolled(LEVEL_5)

    assert server.send(server.reenroll_request(device, stranger(LEVEL_1).key)).name == OK


def test_an_expired_key_lapses_after_its_grace(server):
    server.set_policy(key_lifetime=20, cycle_grace=100)
    prompt, late = server.enrolled(), server.enrolled()
    server.now += 119
    server.cycle(prompt)
    server.now += 2

    assert server.send(server.cycle_request(late)) == Outcome("KEY_LAPSED")
    assert server.stamp(late) == Outcome("KEY_LAPSED", 1)


@pytest.mark.parametrize("delivered_by", ["REGISTER", "REENROLL"])
def test_a_delivered_key_lapses_unless_it_is_used_in_time(server, delivered_by):
    server.set_policy(claim_window=100)
    prompt, late = server.registered(), server.registered()
    if delivered_by == "REENROLL":
        server.cycle(late)
        server.reenroll(late)
    server.now += 100
    server.cycle(prompt)
    assert server.stamp(late).name == "CYCLE_REQUIRED"
    server.now += 1

    assert server.stamp(prompt).name == OK
    assert server.send(server.cycle_request(late)) == Outcome("KEY_LAPSED")


def test_a_token_claims_a_delivered_key(server):
    server.set_policy(claim_window=100, first_cycle=False)
    used, unused = server.registered(), server.registered()
    server.token(used)
    server.now += 101

    assert server.stamp(used).name == OK
    assert server.stamp(unused).name == "KEY_LAPSED"


def test_no_key_lapses_under_a_policy_of_never(server, device):
    server.set_policy(cycle_grace=None, claim_window=None)
    delivered = server.registered()
    server.now += 10_000 * DAY

    for each in (device, delivered):
        assert server.stamp(each).name == "CYCLE_REQUIRED"
        server.cycle(each)


def test_a_reprieve_allows_one_cycle_for_a_while(server):
    prompt, late = server.enrolled(), server.enrolled()
    server.now += 500 * DAY
    server.reprieve(prompt.id)
    server.reprieve(late.id)

    assert server.stamp(prompt).name == "CYCLE_REQUIRED"
    server.cycle(prompt)
    assert server.stamp(prompt).name == OK
    server.now += 365 * DAY
    assert server.send(server.cycle_request(late)).name == "KEY_LAPSED"


@pytest.mark.parametrize(
    "fields",
    [
        {"protocol": 0},
        {"protocol": 2},
        {"suite_id": LEVEL_3.id},
        {"suite_id": 0xEE},
        {"encapsulation_key": b"\xff" * LEVEL_1.encapsulation_key_size},
        # One coefficient is q, the least value that FIPS 203 refuses.
        {"encapsulation_key": b"\x01\x0d".ljust(LEVEL_1.encapsulation_key_size, b"\0")},
    ],
    ids=["protocol 0", "protocol 2", "other suite", "no suite", "all ones", "one coefficient"],
)
def test_bad_field(server, device, fields):
    assert server.stamp(device, **fields) == Outcome("BAD_FIELD", 1)


def test_a_preview_is_good_once_even_under_a_new_key(server, device):
    payload = bytes(32)
    server.token(device, payload=payload)
    server.cycle(device)

    assert server.stamp(device, payload=payload) == Outcome("BAD_FIELD", 1)


def test_an_administrator_must_name_a_known_device(server):
    for target in (stranger(), server.administrator, server.new_administrator(LEVEL_1)):
        by = server.administrator
        assert server.send(server.deregister_request(target, by)) == Outcome("BAD_FIELD")
        assert server.send(server.reenroll_request(target)) == Outcome("BAD_FIELD")


def test_too_fast_counts_one_devices_tokens_in_one_minute(server, device):
    server.set_policy(stamps_per_minute=2)
    assert server.stamp(device, protocol=2).name == "BAD_FIELD"
    server.token(device)
    server.token(device)
    server.now += 59

    assert server.stamp(device) == Outcome("TOO_FAST", 4)
    assert server.stamp(server.enrolled()).name == OK
    server.now += 1
    assert server.stamp(device).name == OK


def test_neither_a_cycle_nor_a_slow_clock_renews_the_allowance(server, device):
    server.set_policy(stamps_per_minute=1)
    server.token(device)
    server.cycle(device)
    assert server.stamp(device).name == "TOO_FAST"
    server.now -= 1
    assert server.stamp(device).name == "TOO_FAST"


def test_a_clock_that_was_far_ahead_shuts_no_one_out(server, device):
    server.set_policy(stamps_per_minute=1)
    server.now += DAY
    server.token(device)
    server.now -= DAY

    assert server.stamp(device).name == OK


@pytest.fixture
def spent(server):
    """A device that has had its cycles for today, early in the day."""
    server.now += DAY - server.now % DAY
    server.set_policy(cycles_per_day=2)
    device = server.enrolled()
    device.last_cycle = server.cycle(device)
    return device


def test_too_fast_counts_one_devices_cycles_in_one_day(server, spent):
    before, pending = server.record(spent), server.cycle_request(spent)
    assert server.send(pending) == Outcome("TOO_FAST")
    assert server.record(spent) == before
    assert server.send(spent.last_cycle).name == OK
    assert server.stamp(spent).name == OK
    server.cycle(server.enrolled())
    for seconds in (-1, DAY):
        server.now += seconds
        assert server.send(pending).name == "TOO_FAST"
    server.now += 1
    assert server.send(pending).name == OK


def test_too_fast_is_the_last_reason_to_refuse_a_cycle(server, spent):
    assert server.send(server.cycle_request(spent, spent.key)).name == "KEY_REUSED"


@pytest.mark.parametrize("cause", ["order", "age", "time"])
def test_a_required_cycle_is_never_too_fast(server, spent, cause):
    if cause == "order":
        server.order_cycle(spent.id)
    elif cause == "age":
        server.set_policy(key_lifetime=60)
        server.now += 60
    else:
        server.set_protocol_time(spent.id, MAX_PROTOCOL_TIME)
    server.cycle(spent)
    assert server.send(server.cycle_request(spent)).name == "TOO_FAST"


def test_an_order_that_a_cycle_does_not_meet_does_not_excuse_it(server, spent):
    server.order_cycle(spent.id, LEVEL_5)
    assert server.send(server.cycle_request(spent)).name == "TOO_FAST"
    server.cycle(spent, LEVEL_5)


def test_a_new_credential_can_always_be_enrolled(server, spent):
    server.set_policy(first_cycle=False)
    server.reenroll(spent)
    server.cycle(spent)
