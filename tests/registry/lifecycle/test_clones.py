import shutil

import httpx
import pytest

from protocol.device import Device
from protocol.refusals import Refusal
from registry.lifecycle import purge
from registry.models import Client, Event
from registry.operations import devices

ROUNDS = 12


def flagged():
    return Client.objects.filter(clone_suspected_at__isnull=False).exists()


@pytest.fixture
def wait(clock):
    def wait(seconds):
        clock.shift(seconds)
        purge.purge()

    return wait


@pytest.fixture
def original(enrol):
    return enrol()


@pytest.fixture
def stamp(transport):
    """With no token in memory, as after a restart."""
    return lambda home: Device(home, transport=transport).token()


def naive_stamp(device, time):
    """Follows WRONG_TIME. Returns the time that it used."""
    answer = device.send(device.stamp_request(time))
    if answer.status_code == 200:
        return time
    body = answer.content[: -device.suite.signature_size]
    return naive_stamp(device, Refusal.parse(device.suite, body).next_time)


@pytest.mark.parametrize(
    ("turns", "pause"),
    [("ab", 1), ("ab", 1800), ("ab", 2 * 3600), ("ab", 3 * 86_400), ("aaab", 1200), ("abc", 3600)],
)
def test_clones_are_flagged_once(wait, original, stamp, tmp_path, posted, turns, pause):
    homes = {name: shutil.copytree(original.home, tmp_path / name) for name in set(turns)}
    for name in turns * 7:
        stamp(homes[name])
        wait(pause)
    assert flagged()
    assert posted() == [("device.clone_suspected", "Pump")]
    assert Event.objects.filter(action="client.suspect_clone").count() == 1


def test_a_cleared_flag_needs_new_evidence(raw_device, operator):
    times = [0, 0]

    def take_turns(count):
        for _ in range(count):
            times.append(naive_stamp(raw_device, times.pop(0)) + 1)

    take_turns(8)
    assert devices.clear_clone_flag(operator, raw_device.id, "One was wiped")
    take_turns(2)
    assert not flagged()
    take_turns(4)
    assert flagged()


def test_replays_between_the_turns_do_not_hide_clones(raw_device):
    old, times = [raw_device.stamp_request(0) for _ in range(9)], [0, 0]
    for message in old:
        times.append(naive_stamp(raw_device, times.pop(0)) + 1)
        raw_device.send(message)
    assert flagged()


@pytest.mark.parametrize("lag", [1, 2, 5])
def test_replays_of_purged_stamps_as_the_device_goes_on(wait, raw_device, lag):
    sent = [raw_device.stamp_request(time) for time in range(ROUNDS + lag)]
    for time, message in enumerate(sent):
        if time >= lag:
            assert raw_device.send(sent[time - lag]).headers["quath-refusal"] == "WRONG_TIME"
        assert raw_device.send(message).status_code == 200
        wait(3700)
    assert not flagged()


def test_held_back_stamps_delivered_late(raw_device):
    held = []
    for time in range(ROUNDS):
        held += [raw_device.stamp_request(time) for _ in range(2)]
        naive_stamp(raw_device, time)
    for message in held:
        assert raw_device.send(message).headers["quath-refusal"] == "WRONG_TIME"
        raw_device.token()
    assert not flagged()


def test_each_first_try_is_overtaken_by_its_retry(wait, raw_device):
    for time in range(ROUNDS):
        slow = raw_device.stamp_request(time)
        naive_stamp(raw_device, time)
        raw_device.send(slow)
        wait(2400)
    assert not flagged()


def test_each_first_try_of_our_client_is_held_until_its_next_turn(original, transport, api):
    held = []

    def hold_the_first(request):
        if request.method == "POST" and not held:
            held.append(request)
            raise httpx.ReadTimeout("held back")
        return transport.handle_request(request)

    for _ in range(ROUNDS):
        network = httpx.MockTransport(hold_the_first)
        Device(original.home, transport=network, sleep=lambda seconds: None).token()
        assert api.send(held.pop()).headers["quath-refusal"] == "WRONG_TIME"
    assert not flagged()


@pytest.mark.parametrize("lost_in_a_row", [1, 5])
def test_lost_answers_with_a_naive_client(raw_device, lost_in_a_row):
    time = 0
    for _ in range(ROUNDS // lost_in_a_row):
        for _ in range(lost_in_a_row):
            time = naive_stamp(raw_device, time)
        time = naive_stamp(raw_device, time) + 1
    assert Event.objects.filter(outcome="wrong_time").count() >= 10
    assert not flagged()


def test_a_key_file_that_is_restored_again_and_again(original, stamp, tmp_path):
    backup = shutil.copytree(original.home, tmp_path / "backup")
    for _ in range(ROUNDS):
        stamp(original.home)
        shutil.copytree(backup, original.home, dirs_exist_ok=True)
    assert Event.objects.filter(outcome="wrong_time").count() == ROUNDS - 1
    assert not flagged()
