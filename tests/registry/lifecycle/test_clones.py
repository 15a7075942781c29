import errno
import shutil
from contextlib import nullcontext

import httpx
import pytest

from protocol.client import PROBE_TIME
from protocol.device import Device, marking
from protocol.keys import PrivateKey
from protocol.messages import Cycle
from protocol.refusals import Refusal
from protocol.suites import SUITES
from registry.lifecycle import purge
from registry.models import Client, Event, Tally
from registry.operations import devices
from tests.support.faults import failing_disk
from tests.support.messages import RawDevice

ROUNDS = 12


def flagged():
    return Client.objects.filter(clone_suspected_at__isnull=False).exists()


def corrections():
    return sum(
        Tally.objects.filter(outcome="wrong_time", kind="refusal").values_list("count", flat=True)
    )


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

    def stamp(home, read_only=False):
        with failing_disk(errno.EROFS) if read_only else nullcontext():
            Device(home, transport=transport).token()

    return stamp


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
    assert corrections() >= 10
    assert not flagged()


def test_a_key_file_that_is_restored_again_and_again(original, stamp, tmp_path):
    backup = shutil.copytree(original.home, tmp_path / "backup")
    for _ in range(ROUNDS):
        stamp(original.home)
        shutil.copytree(backup, original.home, dirs_exist_ok=True)
    assert corrections() == ROUNDS - 1
    assert not flagged()


@pytest.mark.parametrize(
    ("turns", "pause"),
    [("RS", 1), ("RS", 2 * 3600), ("RRRS", 1), ("aR", 2 * 3600), ("abR", 1), ("aRbR", 1)],
)
def test_clones_that_cannot_write_are_flagged(wait, original, stamp, tmp_path, turns, pause):
    homes = {name: shutil.copytree(original.home, tmp_path / name) for name in set(turns)}
    for name in turns * 4:
        stamp(homes[name], read_only=name.isupper())
        wait(pause)
    assert flagged()


def test_one_image_on_two_machines_is_flagged(original, stamp, tmp_path, monkeypatch):
    monkeypatch.setattr(marking, "BOOT_ID", tmp_path / "boot_id")
    for boot in "ab" * 4:
        marking.BOOT_ID.write_text(boot)
        stamp(original.home, read_only=True)
    assert flagged()


def test_a_probe_without_a_mark_hides_no_clones(raw_device):
    times = [0, 0]
    for _ in range(5):
        times = [naive_stamp(raw_device, time) + 1 for time in times]
        naive_stamp(raw_device, PROBE_TIME)
    assert flagged()


@pytest.mark.parametrize("disk", ["R", "Rw", "RRw", "Rww"])
def test_one_machine_is_no_clone_whatever_its_disk_does(original, stamp, disk):
    for state in disk * 8:
        stamp(original.home, read_only=state == "R")
    assert not flagged()


def test_replayed_probes_of_earlier_starts_are_no_clones(
    wait, original, transport, api, tmp_path, monkeypatch
):
    monkeypatch.setattr(marking, "BOOT_ID", tmp_path / "boot_id")
    # As if each replay reached a process that had not seen it, in an hour with many refusals.
    monkeypatch.setattr("registry.store.refusals.EVENTS_AN_HOUR", 0)
    monkeypatch.setattr("registry.store.refusals._remember", lambda digest: None)
    sent = []

    def tap(request):
        sent.append(request)
        probes = sent[::2]
        if request is probes[-1]:
            for earlier in probes[:-1][:2]:
                api.send(earlier)
        return transport.handle_request(request)

    for boot in range(ROUNDS):
        marking.BOOT_ID.write_text(str(boot))
        with failing_disk(errno.EROFS):
            Device(original.home, transport=httpx.MockTransport(tap)).token()
    assert corrections() > 2 * ROUNDS
    assert not flagged()


def forked(device, suite=None):
    """Cycles the device, and returns another CYCLE that the same key approved."""
    rival = Cycle.signed(device.id, PrivateKey.generate(suite or device.suite), device.key)
    device.cycle()
    return lambda: device.api.post(f"/api/v1/messages/{rival.suite.name}", content=bytes(rival))


def test_a_second_successor_raises_the_flag_and_its_replay_does_not(
    api, operator, register, posted
):
    device = RawDevice(api, register())
    send_rival = forked(device)
    assert send_rival().status_code == 401
    assert flagged()
    assert posted() == [("device.clone_suspected", "Pump")]
    devices.clear_clone_flag(operator, device.id, "It was the photograph")
    send_rival()
    assert not flagged()
    forked(device)()
    assert flagged()


def test_a_lone_devices_other_cycles_raise_no_flag(api, register):
    device, other = RawDevice(api, register()), RawDevice(api, register(name="Other"))
    reused = Cycle.signed(device.id, other.key, device.key)
    assert device.send(reused).headers["Quath-Refusal"] == "KEY_REUSED"
    assert forked(device, SUITES["ml-dsa-87"])().status_code == 401
    assert device.send(reused).status_code == 401
    assert not flagged()
