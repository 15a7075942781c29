"""The real device client, against the real server, as the clock moves."""

import io
import random
import shutil
import time
from collections import Counter

import pytest

from protocol.device import Device
from protocol.host.errors import Unavailable
from protocol.refusals import Reason, Refused
from protocol.server.records import DAY
from registry.lifecycle import sweeps
from registry.models import Client, Event, Key, Token
from tests.support.people import PASSWORD


@pytest.fixture
def wake(transport):
    return lambda device: Device(device.home, transport=transport, attempts=1).token()


def test_ten_years(clock, enrol, wake, quath, introspect):
    chance = random.Random(10)
    # How likely each is to be on in a given month.
    fleet = {enrol("Pump"): 1, enrol("Monitor", "ml-dsa-65"): 0.5, enrol("Spare"): 0.05}
    last_on, end, month = dict.fromkeys(fleet, time.time()), time.time() + 3653 * DAY, 0
    while time.time() < end:
        clock.shift(chance.randrange(20 * DAY, 50 * DAY))
        month += 1
        # The worker is down for the third year, which must grant nothing.
        if not 24 < month <= 36:
            sweeps.sweep_keys()
        if month % 12 == 0:
            quath("rotate_server_key")
        if month == 60:
            quath("order_cycle", "--group", "default", "--suite", "ml-dsa-87")
        for device, likelihood in fleet.items():
            if chance.random() < likelihood or time.time() - last_on[device] > 370 * DAY:
                wake(device)
                last_on[device] = time.time()

    for device in fleet:
        assert introspect(wake(device))["sub"] == str(device.id)
        assert device.status()["suite"] == "ml-dsa-87"
    ages = [
        token.issued_at - token.key.installed_at for token in Token.objects.select_related("key")
    ]
    assert len(ages) > 150
    assert 80 * DAY < max(ages).total_seconds() < 90 * DAY
    assert Key.objects.filter(owner=next(iter(fleet)).id).count() > 30
    announced = Counter(
        Event.objects.filter(action__startswith="key.").values_list("details", flat=True)
    )
    assert len(announced) > 80
    assert set(announced.values()) == {1}


def test_sleeping_through_expiry_and_two_server_key_rotations(
    clock, enrol, wake, quath, introspect
):
    device = enrol()
    before = device.status()
    for _ in range(2):
        clock.shift(100 * DAY)
        fingerprints = quath("rotate_server_key")["fingerprints"]
    sweeps.sweep()
    assert Client.objects.get().key_phase == "expired"
    assert introspect(wake(device))["active"]
    assert device.status()["server_fingerprint"] == fingerprints["ml-dsa-44"]
    assert device.status()["key_fingerprint"] != before["key_fingerprint"]
    assert Client.objects.get().key_phase == "fresh"


def test_lapsing_and_being_let_back(clock, enrol, wake, quath, introspect):
    device = enrol()
    for _ in range(2):
        clock.shift(460 * DAY)
        with pytest.raises(Refused) as refused:
            wake(device)
        assert refused.value.reason is Reason.KEY_LAPSED
        assert quath("reprieve_device", device.id, "--reason", "Found in a store room")["changed"]
        assert introspect(wake(device))["sub"] == str(device.id)


def test_a_reset_device_is_re_enrolled(
    enrol, wake, quath, introspect, person, monkeypatch, settings, tmp_path
):
    settings.QUATH_URL_IS_SET = True
    device, registrar = enrol(), person("registrar")
    old_token = wake(device)
    thief = Device(shutil.move(device.home, tmp_path / "old disk"))
    command = ("reenroll_device", device.id, "--signer", registrar.name, "--reason", "Reset")

    monkeypatch.setattr("sys.stdin", io.StringIO("not the password\n"))
    with pytest.raises(Exception, match="not your password"):
        quath(*command)
    assert introspect(old_token)["active"]

    monkeypatch.setattr("sys.stdin", io.StringIO(f"{PASSWORD}\n"))
    device.enroll(quath(*command)["credential"])
    assert introspect(wake(device))["sub"] == str(device.id)
    assert not introspect(old_token)["active"]
    with pytest.raises(Unavailable):
        wake(thief)
    event = Event.objects.get(action="client.reenroll")
    assert (event.actor_name, event.reason) == (registrar.name, "Reset")
    assert Key.objects.filter(owner=device.id).count() == 4
