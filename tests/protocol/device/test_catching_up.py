"""A device brings a server that has lost its cycles up to date."""

import errno
import json

import httpx
import pytest

from protocol.client import REMEMBERED_CYCLES
from protocol.device import Unavailable
from protocol.device.keyfile import KeyFile
from protocol.messages import Kind
from protocol.server.records import DAY, Policy
from protocol.suites import SUITES
from tests.rules.secrets_search import found_in
from tests.support.faults import failing_disk, kind_of, losing_answers, losing_requests, network

pytestmark = pytest.mark.once
ML_DSA_65 = SUITES["ml-dsa-65"]


def cycles_sent(memory):
    return [one.content for one in memory.requests if kind_of(one) == Kind.CYCLE]


def lose_cycles(memory, device, *suites):
    backup = memory.backup()
    for suite in suites:
        device.cycle(suite)
    memory.store = backup


@pytest.mark.parametrize("suites", [[None], [None] * 8, ["ml-dsa-65", None, "ml-dsa-87"]])
def test_one_attempt_makes_up_for_lost_cycles(memory, device, home, suites):
    lose_cycles(memory, device, *suites)
    assert memory.check(memory.device(home, attempts=1).token()).active
    assert memory.stale_stamps == []


def test_a_ninth_lost_cycle_is_one_too_many(memory, device):
    lose_cycles(memory, device, *[None] * 9)
    assert device.status()["remembered_cycles"] == REMEMBERED_CYCLES == 8
    with pytest.raises(Unavailable, match="401"):
        device.token()


def test_a_lost_enrolment_is_made_up_for_and_no_old_key_is_kept(memory, credential, home, works):
    backup, device, old = memory.backup(), memory.device(home), [credential.private_key]
    device.enroll(credential.to_text())
    old.append(KeyFile.read(home / "device.json").enrolments[0].key)
    device.cycle()
    memory.store = backup
    assert works()
    assert not any(
        found_in(file.read_bytes(), key.secret) for file in home.iterdir() for key in old
    )


@pytest.mark.parametrize("lose", [losing_requests, losing_answers])
def test_a_pending_cycle_follows_the_lost_ones(memory, device, works, lose):
    backup = memory.backup()
    device.cycle()
    with network(memory, lose(Kind.CYCLE)), pytest.raises(Unavailable):
        device.cycle("ml-dsa-65")
    memory.store = backup
    assert works()
    assert (device.status()["suite"], device.status()["pending_cycles"]) == ("ml-dsa-65", [])


def test_a_cycle_that_only_its_successor_confirmed_is_remembered(memory, device, works):
    backup = memory.backup()
    with network(memory, losing_answers(Kind.CYCLE)), pytest.raises(Unavailable):
        device.cycle("ml-dsa-65")
    memory.enabled.remove(ML_DSA_65)
    device.cycle("ml-dsa-87")
    memory.store = backup
    with pytest.raises(Unavailable):
        works()
    memory.enabled.append(ML_DSA_65)
    assert works()


def test_a_disabled_suite_before_the_backup_is_passed_over(memory, device, works):
    device.cycle("ml-dsa-65")
    memory.enabled.remove(SUITES["ml-dsa-44"])
    lose_cycles(memory, device, None)
    assert works()


@pytest.mark.parametrize("status", [401, 429])
def test_a_forged_status_costs_one_resend_in_five_minutes(memory, device, credential, status):
    device.cycle()
    sent, before = cycles_sent(memory), memory.store.clients[credential.client_id]

    def forges(request, deliver):
        return httpx.Response(status) if kind_of(request) == Kind.STAMP else deliver(request)

    for wait, expected in [(0, sent), (280, []), (20, sent)]:
        memory.advance(wait)
        memory.requests.clear()
        with network(memory, forges), pytest.raises(Unavailable):
            device.token()
        assert cycles_sent(memory) == expected
    assert memory.store.clients[credential.client_id] == before


def test_lost_answers_do_not_stop_the_resending(memory, device, works):
    lose_cycles(memory, device, None, None)
    with network(memory, losing_answers(Kind.CYCLE)):
        assert works()


def test_a_held_device_says_why_and_catches_up_once_released(memory, device, credential, works):
    lose_cycles(memory, device, None, None)
    memory.store.suspend(credential.client_id)
    with pytest.raises(Unavailable, match=r"lost a cycle.*SUSPENDED"):
        device.token()
    assert device.status()["barred"] is None
    memory.store.resume(credential.client_id)
    assert works()


def test_a_restored_key_that_has_lapsed_needs_a_reprieve(memory, credential, home, works):
    backup = memory.backup()
    memory.device(home).enroll(credential.to_text())
    memory.advance(31 * DAY)
    memory.store = backup
    with pytest.raises(Unavailable, match="KEY_LAPSED"):
        works()
    memory.store.reprieve(credential.client_id, memory.now + DAY)
    assert works()


def test_the_daily_limit_only_delays_it(memory, device, works):
    lose_cycles(memory, device, None, None)
    memory.store.policy = Policy(cycles_per_day=2)
    with pytest.raises(Unavailable, match="TOO_FAST"):
        works()
    memory.advance(DAY)
    assert works()


def test_a_restores_allowance_outlasts_its_day(memory, device, credential, works):
    lose_cycles(memory, device, None, None, None)
    memory.store.policy, clients = Policy(cycles_per_day=1), memory.store.clients
    clients[credential.client_id] = clients[credential.client_id]._replace(cycles_in_day=-2)
    memory.advance(3 * DAY)
    assert works()


def test_it_needs_no_writes(memory, device, works):
    lose_cycles(memory, device, None, "ml-dsa-65")
    with failing_disk(errno.EROFS):
        assert works()


def test_a_new_credential_starts_with_no_cycles(memory, device, credential):
    device.cycle()
    device.enroll(memory.reenroll(credential.client_id).to_text())
    assert device.status()["remembered_cycles"] == 1


@pytest.mark.parametrize("junk", [None, 7, [7, {"suite": [], "request": 1}, {"suite": "x"}]])
def test_a_file_without_sound_cycles_opens_and_gains_them(memory, device, home, works, junk):
    document = json.loads((home / "device.json").read_text())
    document["enrolments"][0]["cycles"] = junk
    (home / "device.json").write_text(json.dumps(document))
    lose_cycles(memory, device, None)
    assert works()
