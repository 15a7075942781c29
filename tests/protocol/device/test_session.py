import errno
import json

import httpx
import pytest

from protocol.device import DeviceError, StorageError, Unavailable
from protocol.encoding import from_base64url
from protocol.keys import Role
from protocol.messages import Kind
from protocol.refusals import Reason, Refusal, Refused
from protocol.server.records import DAY, Policy
from protocol.suites import SUITES
from tests.support.faults import failing_disk, kind_of, losing_answers, losing_requests, network
from tests.support.memory_server import MemoryServer

pytestmark = pytest.mark.once
ML_DSA_44, ML_DSA_65, ML_DSA_87 = (SUITES[f"ml-dsa-{size}"] for size in (44, 65, 87))


def refusing(memory, kind, reason, wanted=None):
    """The server's own key signs these refusals."""

    def fault(request, deliver):
        if kind_of(request) != kind:
            return deliver(request)
        suite = SUITES[request.url.path.rpartition("/")[2]]
        body = bytes(Refusal(reason, suite.hash(request.content), 0, wanted))
        signature = memory.store.server_keys[suite].sign(body, suite, Role.RESPONSE)
        return httpx.Response(409, content=body + signature)

    return network(memory, fault)


def test_a_cycle_is_on_disk_before_it_is_sent(memory, device, home):
    on_disk = []

    def look(request, deliver):
        (enrolment,) = json.loads((home / "device.json").read_text())["enrolments"]
        on_disk.extend(from_base64url(pending["request"]) for pending in enrolment["pending"])
        return deliver(request)

    with network(memory, look):
        device.cycle()
    assert on_disk == [memory.requests[-1].content]


@pytest.mark.parametrize("lose", [losing_requests, losing_answers])
def test_the_same_cycle_goes_first_until_it_is_confirmed(memory, device, works, lose):
    memory.requests.clear()
    with network(memory, lose(Kind.CYCLE)), pytest.raises(Unavailable):
        device.cycle()
    assert works()
    *cycles, stamp = memory.requests
    assert len(cycles) == 5
    assert len({request.content for request in cycles}) == 1
    assert kind_of(stamp) == Kind.STAMP
    assert device.status()["pending_cycles"] == []


def test_the_old_key_still_stamps_while_a_cycle_is_blocked(memory, device, works):
    with network(memory, losing_requests(Kind.CYCLE)):
        with pytest.raises(Unavailable):
            device.cycle()
        assert works()
    assert device.status()["pending_cycles"] == ["ml-dsa-44"]


@pytest.mark.parametrize("reason", Reason)
def test_only_two_signed_refusals_drop_a_pending_key(memory, device, reason):
    with refusing(memory, Kind.CYCLE, reason), pytest.raises(Refused):
        device.cycle()
    dropped = reason in (Reason.KEY_REUSED, Reason.SUITE_TOO_WEAK)
    assert device.status()["pending_cycles"] == ([] if dropped else ["ml-dsa-44"])


def test_a_cycle_that_is_too_fast_waits_and_the_old_key_goes_on(memory, device, works):
    memory.store.policy = Policy(cycles_per_day=1)
    old = device.status()["key_fingerprint"]
    for _ in range(2):
        with pytest.raises(Refused, match="TOO_FAST"):
            device.cycle()
        assert works()
    status = device.status()
    assert (status["key_fingerprint"], status["pending_cycles"]) == (old, ["ml-dsa-44"])
    assert status["barred"] is None
    memory.advance(DAY)
    assert works()
    assert device.status()["key_fingerprint"] != old


def test_an_unsigned_key_reused_drops_nothing(memory, device, works):
    def forges(request, deliver):
        answer = deliver(request)
        if kind_of(request) != Kind.CYCLE:
            return answer
        body = bytes(Refusal(Reason.KEY_REUSED, ML_DSA_44.hash(request.content)))
        content = body + bytes(ML_DSA_44.signature_size)
        return httpx.Response(409, content=content, headers={"Quath-Refusal": "KEY_REUSED"})

    with network(memory, forges), pytest.raises(Unavailable):
        device.cycle()
    assert works()


def test_a_pending_cycle_into_a_disabled_suite_strands_no_one(memory, device, works):
    with network(memory, losing_requests(Kind.CYCLE)), pytest.raises(Unavailable):
        device.cycle("ml-dsa-65")
    memory.enabled.remove(ML_DSA_65)
    memory.advance(100 * DAY)
    assert works()
    assert (device.status()["suite"], device.status()["pending_cycles"]) == ("ml-dsa-44", [])


def test_a_device_cycles_out_of_a_disabled_suite_that_it_never_knew_it_had(memory, device, works):
    with network(memory, losing_answers(Kind.CYCLE)), pytest.raises(Unavailable):
        device.cycle("ml-dsa-65")
    memory.enabled.remove(ML_DSA_65)
    device.cycle("ml-dsa-87")
    assert works()
    assert (device.status()["suite"], device.status()["pending_cycles"]) == ("ml-dsa-87", [])


def test_cycleok_keeps_a_cycle_that_the_confirmed_key_approved(memory, device, works):
    kept = {}
    with network(memory, losing_answers(Kind.CYCLE, kept)), pytest.raises(Unavailable):
        device.cycle("ml-dsa-65")
    memory.enabled.remove(ML_DSA_65)

    def loses_successes(request, deliver):
        response = deliver(request)
        if kind_of(request) == Kind.CYCLE and response.status_code == 200:
            raise httpx.ReadError("lost")
        return response

    def replays_the_first(request, deliver):
        old = kept.get(request.content)
        return httpx.Response(200, content=old) if old else loses_successes(request, deliver)

    with network(memory, loses_successes), pytest.raises(Unavailable):
        device.cycle("ml-dsa-87")
    with network(memory, replays_the_first), pytest.raises(Unavailable):
        device.token()
    assert (device.status()["suite"], device.status()["pending_cycles"]) == (
        "ml-dsa-65",
        ["ml-dsa-87"],
    )
    assert works()


def test_the_first_of_two_pending_cycles_may_still_win(memory, device, works):
    with network(memory, losing_requests(Kind.CYCLE)):
        with pytest.raises(Unavailable):
            device.cycle("ml-dsa-65")
        delayed = memory.requests[-1]
        with pytest.raises(Unavailable):
            device.cycle("ml-dsa-87")
    assert device.status()["pending_cycles"] == ["ml-dsa-65", "ml-dsa-87"]
    assert memory.deliver(delayed).status_code == 200
    assert works()
    assert device.status()["suite"] == "ml-dsa-65"


def test_a_device_cycles_out_of_a_disabled_suite(memory, device, works):
    memory.store.rotate_server_keys()
    memory.enabled.remove(ML_DSA_44)
    with pytest.raises(Unavailable, match="ml-dsa-44 off"):
        device.token()
    device.cycle("ml-dsa-65")
    assert works()


def test_the_pin_changes_suite_only_on_cycleok(memory, device):
    pin = device.status()["server_fingerprint"]
    with network(memory, losing_requests(Kind.CYCLE)), pytest.raises(Unavailable):
        device.cycle("ml-dsa-87")
    assert device.status()["server_fingerprint"] == pin
    memory.store.rotate_server_keys()
    device.token()
    current = memory.store.server_keys[ML_DSA_87].public_key
    assert device.status()["server_fingerprint"] == current.fingerprint.hex()


def test_an_ordered_suite_is_followed(memory, device, credential, works):
    memory.store.order_cycle(credential.client_id, ML_DSA_87)
    assert works()
    assert device.status()["suite"] == "ml-dsa-87"


def test_a_weaker_suite_is_never_followed_and_cycles_are_bounded(memory, device):
    device.cycle("ml-dsa-65")
    with pytest.raises(DeviceError, match="SUITE_TOO_WEAK"):
        device.cycle("ml-dsa-44")
    memory.requests.clear()
    with refusing(memory, Kind.STAMP, Reason.CYCLE_REQUIRED, ML_DSA_44), pytest.raises(Refused):
        device.token()
    assert {request.url.path for request in memory.requests} == {"/api/v1/messages/ml-dsa-65"}
    assert [kind_of(request) for request in memory.requests].count(Kind.CYCLE) == 2


def test_endless_wrong_times_are_bounded(memory, device):
    memory.requests.clear()
    with refusing(memory, Kind.STAMP, Reason.WRONG_TIME), pytest.raises(Unavailable):
        device.token()
    assert len(memory.requests) == 24


def test_a_rotation_costs_no_second_stamp(memory, device, home):
    for _ in range(3):
        memory.store.rotate_server_keys()
    assert memory.check(memory.device(home, attempts=1).token()).active
    assert len(memory.store.tokens) == 1


@pytest.mark.parametrize("lose", [losing_requests, losing_answers])
def test_lost_messages_never_look_like_a_clone(memory, device, home, works, lose):
    for _ in range(3):
        with network(memory, lose(Kind.STAMP)), pytest.raises(Unavailable):
            memory.device(home).token()
        assert works()
    assert memory.stale_stamps == []


def test_a_restored_key_file_is_stale_once(memory, device, home, works):
    backup = (home / "device.json").read_bytes()
    assert all([works(), works(), works()])
    (home / "device.json").write_bytes(backup)
    assert all([works(), works()])
    assert len(memory.stale_stamps) == 1


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_no_writes_still_stamps_and_is_no_clone(memory, device, works, code):
    with failing_disk(code):
        assert all([works(), works()])
        memory.store.rotate_server_keys()
        assert works()
    assert memory.stale_stamps == []


def test_no_cycle_is_sent_that_the_disk_did_not_take(memory, device, works):
    memory.advance(100 * DAY)
    memory.requests.clear()
    with failing_disk(), pytest.raises(StorageError, match=r"cannot be replaced.*No space"):
        device.token()
    assert Kind.CYCLE not in map(kind_of, memory.requests)
    assert works()


def test_a_pending_cycle_is_finished_on_a_full_disk(memory, device, works):
    with network(memory, losing_answers(Kind.CYCLE)), pytest.raises(Unavailable):
        device.cycle()
    with failing_disk():
        assert all([works(), works()])
    assert works()


def test_the_largest_messages_fit_the_clients_limits(home):
    name = "slh-dsa-256f"
    memory = MemoryServer(suites=[SUITES[name]])
    device = memory.device(home, attempts=1)
    device.enroll(memory.register(name).to_text())
    assert memory.check(device.token()).active
