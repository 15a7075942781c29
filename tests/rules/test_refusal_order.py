"""Every refusal alone, and every combination of the reasons that can hold together."""

from itertools import combinations

import pytest

from protocol.keys import PrivateKey
from protocol.permissions import permissions_for
from protocol.refusals import Reason
from protocol.server.records import DAY
from tests.rules.server import LEVEL_1, LEVEL_3, OK, Outcome, Party, stranger

ORDER = [Reason(number).name for number in (1, 6, 5, 4, 9, 2, 10, 8, 7, 3, 11)]
# Whole minutes, and past the default key lifetime and grace.
AN_AGE = 500 * DAY


def each_combination(server, *reasons):
    """Yields each set of the reasons, with the one that must win, on an unchanged server."""
    # Pairs are enough to fix an order.
    for size in range(1 + (len(reasons) if server.thorough else 2)):
        for held in combinations(reasons, size):
            with server.undone_afterwards():
                yield held, min(held, key=ORDER.index, default=OK)


def set_standing(server, device, held):
    if "SUSPENDED" in held:
        server.suspend(device.id)
    if "DEREGISTERED" in held:
        server.deregister(device)
    if "KEY_LAPSED" in held:
        server.now += AN_AGE


def test_stamp(server, device):
    server.set_policy(stamps_per_minute=1)
    standing = ("DEREGISTERED", "SUSPENDED", "KEY_LAPSED", "CYCLE_REQUIRED")
    reasons = ("WRONG_TIME", *standing, "BAD_FIELD", "PERMISSION_DENIED", "TOO_FAST")
    for held, winner in each_combination(server, *reasons):
        if "TOO_FAST" in held:
            server.token(device)
        if "CYCLE_REQUIRED" in held:
            server.order_cycle(device.id)
        set_standing(server, device, held)
        time = int("TOO_FAST" in held)

        outcome = server.stamp(
            device,
            at=time + 7 * ("WRONG_TIME" in held),
            protocol=2 if "BAD_FIELD" in held else 1,
            permissions=permissions_for("absent" if "PERMISSION_DENIED" in held else None),
        )

        # Rule 1: the current time is used up, whatever the answer. Any other leaves it alone.
        time += winner != "WRONG_TIME"
        assert outcome[:3] == (winner, 0 if winner == OK else time, None), held
        assert server.record(device).protocol_time == time, held


def test_cycle(server):
    device = server.enrolled(LEVEL_3)
    used = {suite: server.enrolled(suite).key for suite in (LEVEL_1, LEVEL_3)}
    reasons = ("DEREGISTERED", "SUSPENDED", "KEY_LAPSED", "SUITE_TOO_WEAK", "KEY_REUSED")
    for held, winner in each_combination(server, *reasons):
        set_standing(server, device, held)
        suite = LEVEL_1 if "SUITE_TOO_WEAK" in held else LEVEL_3
        key = used[suite] if "KEY_REUSED" in held else PrivateKey.generate(suite)
        before = server.record(device)

        assert server.send(server.cycle_request(device, key)) == Outcome(winner), held
        assert (server.record(device) == before) == (winner != OK), held


def test_register(server, device):
    weak = server.new_administrator(LEVEL_1)
    used = server.enrolled(LEVEL_3).key
    for held, winner in each_combination(server, "ID_TAKEN", "SUITE_TOO_WEAK", "KEY_REUSED"):
        new = stranger(LEVEL_3)
        new.id = device.id if "ID_TAKEN" in held else new.id
        new.key = used if "KEY_REUSED" in held else new.key
        before = server.record(new)

        request = server.register_request(new, by=weak if "SUITE_TOO_WEAK" in held else None)

        assert server.send(request) == Outcome(winner), held
        assert (server.record(new) == before) == (winner != OK), held


def test_reenroll(server, device):
    weak = server.new_administrator(LEVEL_1)
    used = server.enrolled(LEVEL_3).key
    server.reenroll(device)
    reasons = ("WRONG_TIME", "DEREGISTERED", "SUITE_TOO_WEAK", "KEY_REUSED")
    for held, winner in each_combination(server, *reasons):
        set_standing(server, device, held)
        before = server.record(device)

        request = server.reenroll_request(
            device,
            used if "KEY_REUSED" in held else PrivateKey.generate(LEVEL_3),
            count=0 if "WRONG_TIME" in held else 1,
            by=weak if "SUITE_TOO_WEAK" in held else None,
        )

        assert server.send(request) == Outcome(winner, int(winner == "WRONG_TIME")), held
        assert (server.record(device) == before) == (winner != OK), held


def test_deregister_by_the_device(server, device):
    for held, winner in each_combination(server, "SUSPENDED", "KEY_LAPSED"):
        set_standing(server, device, held)

        assert server.send(server.deregister_request(device)) == Outcome(winner), held


def test_an_administrator_is_not_stopped_by_the_standing_of_the_device(server, device):
    for held, _ in each_combination(server, "SUSPENDED", "KEY_LAPSED"):
        set_standing(server, device, held)
        copy = Party(device.id, device.key)

        server.reenroll(copy)
        assert server.stamp(copy).name == ("SUSPENDED" if "SUSPENDED" in held else "CYCLE_REQUIRED")
        server.deregister(copy)


@pytest.mark.parametrize("count", [0, 5])
def test_an_unknown_device_is_a_bad_field_ahead_of_its_new_key(server, device, count):
    weak = server.new_administrator(LEVEL_1)
    used = server.enrolled(LEVEL_3).key

    request = server.reenroll_request(stranger(), used, count, by=weak)

    assert server.send(request) == Outcome("BAD_FIELD")


def test_a_deregistered_id_is_taken(server, device):
    server.deregister(device)

    assert server.send(server.register_request(device)) == Outcome("ID_TAKEN")
