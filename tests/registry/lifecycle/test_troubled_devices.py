"""Devices that loop, cannot cycle, or have gone back to an old key."""

import shutil
import time

import pytest
from django.utils import timezone

from protocol.client import PROBE_TIME
from protocol.device import Device, StorageError, Unavailable
from protocol.keys import PrivateKey
from protocol.messages import Deregister, Reenroll
from protocol.refusals import Refused
from protocol.server.records import DAY
from registry.audit import report, reviews
from registry.audit.counts import record_counts
from registry.events.sentences import sentence
from registry.lifecycle import purge
from registry.models import Client, Event, Group, SeenRefusal, Tally, phases
from registry.operations import devices
from registry.store import refusals
from tests.support.faults import failing_disk

MANY = refusals.EVENTS_AN_HOUR + 3


def holds(condition):
    return Client.objects.filter(condition).exists()


def looping():
    return holds(phases.looping(time.time()))


def counts():
    rows = Tally.objects.filter(kind=Tally.Kind.REFUSAL).order_by("id")
    return list(rows.values_list("outcome", "count", "recorded"))


def stamp(device):
    return device.stamp_request(device.row.protocol_time)


@pytest.mark.parametrize(
    ("request_of", "outcome"),
    [
        (stamp, "suspended"),
        (lambda device: device.cycle_request()[0], "suspended"),
        (lambda one: Deregister.signed(one.suite, one.id, one.id, one.key), "suspended"),
        (lambda device: device.stamp_request(10**6), "wrong_time"),
    ],
)
def test_only_the_first_refusals_of_an_hour_take_room(
    clock, operator, raw_device, request_of, outcome
):
    devices.suspend(operator, raw_device.id, "")
    for hours in (1, 2):
        for _ in range(MANY):
            assert raw_device.send(request_of(raw_device)).status_code == 409
        assert Event.objects.filter(outcome=outcome).count() == hours * refusals.EVENTS_AN_HOUR
        assert SeenRefusal.objects.count() <= hours * refusals.EVENTS_AN_HOUR
        clock.shift(3600)
    assert counts() == [(outcome, MANY, refusals.EVENTS_AN_HOUR)] * 2


def test_the_rest_become_one_event_and_are_in_the_report(clock, operator, raw_device):
    start = timezone.now()
    devices.suspend(operator, raw_device.id, "")
    for _ in range(MANY):
        raw_device.send(stamp(raw_device))
    assert record_counts() == 0
    clock.shift(3 * 3600)
    purge.purge()
    assert (record_counts(), record_counts()) == (1, 0)
    words = sentence(Event.objects.get(action="client.count_refusals"))
    assert words.startswith("More requests for Pump were refused")
    assert words.endswith(": 3 (suspended).")
    period = reviews.Period(timezone.localdate(start), timezone.localdate())
    assert report.build(period).refusals == [("suspended", MANY)]
    purge.purge()
    assert counts() == []


def test_a_refusal_that_is_only_counted_still_uses_up_its_time(clock, operator, raw_device):
    devices.suspend(operator, raw_device.id, "")
    for _ in range(MANY):
        raw_device.send(stamp(raw_device))
    assert raw_device.row.protocol_time == MANY


def test_a_device_crowds_out_no_administrators_refusal(clock, raw_device, signer):
    for _ in range(MANY):
        raw_device.send(raw_device.stamp_request(10**6))
    for _ in range(MANY):
        key = PrivateKey.generate(raw_device.suite)
        raw_device.send(Reenroll.signed(raw_device.id, key, *signer, 9))
    assert counts() == [("wrong_time", MANY, refusals.EVENTS_AN_HOUR)] * 2


def test_replays_are_not_counted_again(clock, raw_device):
    for request in [raw_device.stamp_request(10**6) for _ in range(MANY)] * 2:
        raw_device.send(request)
    assert counts() == [("wrong_time", MANY, refusals.EVENTS_AN_HOUR)]


@pytest.mark.parametrize(("sent", "is_loop"), [(10**6, True), (PROBE_TIME, False)])
def test_a_loop_is_shown_for_a_day(clock, raw_device, monkeypatch, sent, is_loop):
    monkeypatch.setattr(refusals, "LOOP_AN_HOUR", MANY)
    for _ in range(MANY + 1):
        assert not looping()
        raw_device.send(raw_device.stamp_request(sent))
    assert looping() == is_loop
    clock.shift(DAY)
    assert not looping()


def test_a_device_that_keeps_hitting_its_rate_is_looping(clock, raw_device):
    Group.objects.update(stamps_per_minute=1)
    for _ in range(1 + refusals.EVENTS_AN_HOUR + 1):
        assert not looping()
        raw_device.send(stamp(raw_device))
    assert looping()


def test_a_device_that_cycles_in_a_loop_stores_no_more(clock, enrol, quath, introspect):
    device = enrol()
    quath("set_policy", "cycles_per_day=3")
    device.cycle()
    device.cycle()
    assert not looping()
    for _ in range(MANY):
        with pytest.raises(Refused, match="TOO_FAST"):
            device.cycle()
    assert Event.objects.filter(action="client.cycle").count() == 4
    assert looping()
    assert introspect(device.token())["active"]


def test_a_device_that_cannot_store_a_key_is_shown_until_it_can(clock, enrol, operator):
    device = enrol()
    clock.shift(1)
    devices.order_cycle(operator, Client.objects.get().id, "")
    assert not holds(phases.not_cycling())
    with failing_disk(), pytest.raises(StorageError):
        device.token()
    assert holds(phases.not_cycling())
    device.token()
    assert not holds(phases.not_cycling())


@pytest.mark.parametrize("suite", [None, "ml-dsa-65"])
@pytest.mark.parametrize("act", [Device.token, Device.cycle])
def test_a_rolled_back_key_file_is_a_hint_and_gets_401(
    clock, enrol, transport, tmp_path, act, suite
):
    device = enrol()
    old = Device(shutil.copytree(device.home, tmp_path / "old"), transport=transport, attempts=1)
    device.cycle(suite)
    clock.shift(1)
    before, events = Client.objects.values().get(), Event.objects.count()
    with pytest.raises(Unavailable, match="401"):
        act(old)
    assert holds(phases.rolled_back())
    # A second successor of the same suite is just what a clone would send.
    forked, after = act is Device.cycle and suite is None, Client.objects.values().get()
    assert bool(after["clone_suspected_at"]) == forked
    assert after | {"previous_key_used_at": None, "clone_suspected_at": None} == before
    assert Event.objects.count() == events + forked
    clock.shift(1)
    device.token()
    assert not holds(phases.rolled_back())


def test_neither_a_forgery_nor_a_known_replay_is_such_a_hint(clock, raw_device):
    old = stamp(raw_device)
    raw_device.send(old)
    raw_device.cycle()
    clock.shift(1)
    raw_device.key = PrivateKey.generate(raw_device.suite)
    for request in (old, stamp(raw_device), raw_device.cycle_request()[0]):
        assert raw_device.send(request).status_code == 401
    assert not holds(phases.rolled_back())
