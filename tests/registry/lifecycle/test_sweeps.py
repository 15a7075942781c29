import itertools
import threading
import time
from collections import Counter

import pytest
from django.db import connection

from protocol.server import standing
from protocol.server.records import DAY
from registry.audit import sealer
from registry.audit.status import seal_status
from registry.lifecycle import ageing, batches, heartbeats, purge, sweeps
from registry.models import Client, Event, Group, SeenRefusal, Token, phases
from registry.operations import devices
from registry.store.reads import read_client


def steps():
    events = Event.objects.filter(action__startswith="key.").order_by("id")
    return [action.removeprefix("key.") for action in events.values_list("action", flat=True)]


def test_sql_agrees_with_the_rule_that_decides_requests(raw_device):
    Client.objects.update(key_installed_at=1000.0, key_share=0.96875)
    for claimed, grace, window, reprieve in itertools.product(
        (True, False), (None, 0, 20), (None, 10, 500), (None, 1200.0)
    ):
        Group.objects.update(key_lifetime=32, cycle_grace=grace, claim_window=window)
        Client.objects.update(claimed=claimed, reprieved_until=reprieve)
        record = read_client(raw_device.id, raw_device.suite).facts.client
        for now in (1010.0, 1010.5, 1031.0, 1031.5, 1051.0, 1051.5, 1200.0):
            found = Client.objects.values_list(phases.phase(now), flat=True).get()
            assert (found == "lapsed") == standing.is_lapsed(record, now)
            assert (found in ("expired", "lapsed")) == standing.must_cycle(record, now)


def test_each_step_has_one_event_and_each_trouble_one_notice(clock, raw_device, posted):
    for days in (60, 20, 11, 350, 20):
        clock.shift(days * DAY)
        sweeps.sweep_keys()
        sweeps.sweep_keys()
    assert steps() == ["due", "expire", "lapse"]
    kinds = [kind for kind, _ in posted()]
    assert kinds == ["device.silent", "key.expired", "key.lapsing", "key.lapsed"]


def test_steps_that_no_sweep_saw_still_get_their_events(clock, raw_device, posted):
    clock.shift(500 * DAY)
    sweeps.sweep()
    assert steps() == ["due", "expire", "lapse"]
    assert ("key.expired", "Pump") not in posted()
    # The sealer refuses an event whose tag is wrong.
    sealer.seal()
    assert seal_status().size == Event.objects.count()


def test_an_unclaimed_credential_is_noticed_and_lapses_without_expiring(clock, register, posted):
    register()
    for days in (13, 2, 16):
        clock.shift(days * DAY)
        sweeps.sweep()
    assert steps() == ["lapse"]
    assert posted() == [("device.unclaimed", "Pump"), ("key.lapsed", "Pump")]


def test_a_second_silence_is_a_second_notice(clock, raw_device, posted):
    for _ in range(2):
        raw_device.token()
        clock.shift(8 * DAY)
        sweeps.sweep()
    assert posted() == [("device.silent", "Pump")] * 2


@pytest.mark.parametrize(("act", "count"), [(devices.suspend, 3), (devices.deregister, 0)])
def test_devices_out_of_use_raise_no_notice(clock, operator, raw_device, posted, act, count):
    act(operator, raw_device.id, "")
    clock.shift(500 * DAY)
    sweeps.sweep()
    assert (len(steps()), posted()) == (count, [])


def test_a_longer_lifetime_takes_a_step_back_but_a_slow_clock_does_not(clock, raw_device, quath):
    quath("set_policy", "key_lifetime=20s", "warning_period=0s")
    clock.shift(21)
    sweeps.sweep()
    clock.shift(-3)
    sweeps.sweep()
    assert steps() == ["due", "expire"]
    quath("set_policy", "key_lifetime=90d")
    sweeps.tick()
    assert (steps()[2:], raw_device.row.key_phase) == (["refresh"], "fresh")


def test_a_cycle_between_finding_and_holding_wins(clock, raw_device, monkeypatch):
    def cycle_first(ids):
        raw_device.cycle()
        return batches.holding(ids)

    clock.shift(100 * DAY)
    monkeypatch.setattr(ageing, "holding", cycle_first)
    sweeps.sweep()
    assert raw_device.row.key_installed_at.timestamp() == time.time()
    assert (steps(), raw_device.row.key_phase) == ([], "fresh")


def test_sweeps_at_once_give_each_effect_once(transactional_db, register, posted, monkeypatch):
    monkeypatch.setattr(batches, "BATCH", 2)
    monkeypatch.setattr(batches, "FOUND_TOGETHER", 5)
    for number in range(12):
        register(f"Pump {number}")
    Client.objects.update(claimed=True, key_installed_at=time.time() - 100 * DAY)
    start, finished = threading.Barrier(3), []

    def sweep():
        start.wait()
        try:
            finished.append(sweeps.sweep())
        finally:
            connection.close()

    threads = [threading.Thread(target=sweep) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(finished) == 3
    assert Counter(steps()) == {"due": 12, "expire": 12}
    assert len(posted()) == len(set(posted())) == 24


def test_a_step_whose_event_fails_is_not_taken(break_audit_trail, raw_device):
    Client.objects.update(key_installed_at=time.time() - 100 * DAY)
    with break_audit_trail(), pytest.raises(Exception, match="registry_event"):
        sweeps.sweep()
    assert raw_device.row.key_phase == "fresh"
    assert heartbeats.status()["sweeps"].last_run is None


def test_ticks_read_long_lived_groups_only_once_a_minute(clock, raw_device, quath):
    sweeps.tick()
    Client.objects.update(key_installed_at=time.time() - 80 * DAY)
    clock.shift(50)
    sweeps.tick()
    assert steps() == []
    clock.shift(11)
    sweeps.tick()
    assert steps() == ["due"]

    raw_device.cycle()
    quath("set_policy", "key_lifetime=5s", "warning_period=1s")
    sweeps.tick()
    clock.shift(5)
    sweeps.tick()
    assert steps() == ["due", "due", "expire"]


def test_the_purge_takes_only_what_is_dead(clock, raw_device, introspect, monkeypatch):
    monkeypatch.setattr(purge, "BATCH", 2)
    for _ in range(5):
        raw_device.token()
    raw_device.send(raw_device.stamp_request(99))
    clock.shift(3600)
    raw_device.cycle()
    live = raw_device.token()
    raw_device.send(raw_device.stamp_request(99))
    assert purge.purge() == {"tokens": 5, "refusals": 1, "nonces": 0, "undelivered_notices": 0}
    assert Token.objects.count() == 1
    assert introspect(live)["active"]
    assert SeenRefusal.objects.get().key_id == raw_device.row.key_id


def test_sweeps_that_stop_or_never_start_are_reported(clock, installed):
    assert heartbeats.status()["sweeps"] == (None, False)
    clock.shift(61)
    assert heartbeats.status()["sweeps"] == (None, True)
    sweeps.tick()
    assert not heartbeats.status()["sweeps"].stopped
    clock.shift(61)
    assert heartbeats.status()["sweeps"].stopped


@pytest.mark.parametrize(
    "end",
    [
        lambda clock: None,
        lambda clock: clock.shift(3599),
        lambda clock: clock.shift(3600),
        lambda clock: Token.objects.update(revoked=True),
        lambda clock: Client.objects.update(token_epoch=1),
        lambda clock: Client.objects.update(state="suspended"),
    ],
)
def test_sql_agrees_with_the_check_of_a_token(clock, raw_device, api, end):
    token = raw_device.token()
    end(clock)
    allowed = api.get("/api/v1/gate/-", headers={"Authorization": f"Bearer {token}"})
    assert Token.objects.filter(phases.live_tokens(time.time())).exists() == allowed.is_success
