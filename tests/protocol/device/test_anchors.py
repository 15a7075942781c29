"""An anchor leads a device back from a server key that was stolen or lost."""

import errno
import json
from unittest import mock

import httpx
import pytest

from protocol.device import Unavailable, keyfile
from protocol.keys import PrivateKey
from protocol.messages import Kind
from protocol.recovery import RECOVERY_SUITE
from tests.support.faults import failing_disk, losing_requests, network
from tests.support.memory_server import MemoryServer

pytestmark = pytest.mark.once


@pytest.fixture
def memory():
    server = MemoryServer()
    server.anchor()
    return server


@pytest.fixture
def thief(memory, device):
    """A context in which a copy of the server answers, with keys of its own."""
    copy = memory.backup()
    copy.rotate_server_keys()
    return mock.patch.object(memory, "store", copy)


def without(route, status=503):
    return lambda request, deliver: (
        httpx.Response(status) if f"/{route}/" in request.url.path else deliver(request)
    )


def epoch_of(memory):
    return memory.store.recovery(RECOVERY_SUITE).anchor.epoch


def new_token(device):
    device.discard(token := device.token())
    return token


def test_enrolment_learns_the_recovery_key_and_later_tokens_ask_nothing(memory, device, works):
    status = device.status()
    assert status["recovery_fingerprint"] == memory.recovery_key.public_key.fingerprint.hex()
    assert status["recovery_epoch"] == epoch_of(memory)
    memory.requests.clear()
    assert works()
    assert len(memory.requests) == 1


def test_a_server_without_an_anchor_is_asked_once_and_again_at_its_first(home):
    memory = MemoryServer()
    device = memory.device(home)
    device.enroll(memory.register().to_text())
    new_token(device)
    assert sum("/recovery/" in request.url.path for request in memory.requests) == 1
    assert device.status()["recovery_fingerprint"] is None
    memory.anchor()
    new_token(device)
    assert device.status()["recovery_epoch"] == epoch_of(memory)


def test_a_lost_answer_is_asked_for_again(memory, credential, home, works):
    device = memory.device(home)
    with network(memory, without("recovery")):
        device.enroll(credential.to_text())
        assert works()
    assert device.status()["recovery_epoch"] is None
    assert works()
    assert device.status()["recovery_epoch"] == epoch_of(memory)


def test_a_key_file_of_the_first_release_learns_it_at_once(memory, device, home, works):
    document = json.loads((home / "device.json").read_text())
    for name in ("recovery", "anchor_due", "cycles"):
        del document["enrolments"][0][name]
    (home / "device.json").write_text(json.dumps(document))
    assert works()
    assert device.status()["recovery_epoch"] == epoch_of(memory)


@pytest.mark.parametrize("suite", [None, "ml-dsa-87"])
def test_a_new_anchor_wins_a_device_back_for_good(memory, device, works, thief, suite):
    with thief:
        device.cycle(suite)
    with pytest.raises(Unavailable, match="not the pinned server"):
        works()
    memory.anchor()
    assert works()
    with thief, pytest.raises(Unavailable):
        memory.store.rotate_server_keys()
        works()
    assert works()


@pytest.mark.parametrize("pending_suite", ["ml-dsa-44", "ml-dsa-87"])
def test_a_pending_cycle_loses_the_thiefs_pin_too(memory, device, works, thief, pending_suite):
    with thief, network(memory, losing_requests(Kind.CYCLE)), pytest.raises(Unavailable):
        device.cycle(pending_suite)
    memory.anchor()
    with network(memory, losing_requests(Kind.CYCLE)):
        assert works()
    with thief, pytest.raises(Unavailable):
        works()
    assert device.status()["pending_cycles"] == [pending_suite]
    assert works()


def test_an_anchor_fetched_for_another_suite_replaces_the_pin_in_use(memory, device, works, thief):
    memory.anchor()
    with network(memory, losing_requests(Kind.CYCLE)), pytest.raises(Unavailable):
        device.cycle("ml-dsa-87")
    with thief, pytest.raises(Unavailable):
        works()
    with network(memory, losing_requests(Kind.CYCLE)):
        assert works()


def test_a_waiting_credential_does_not_lead_back(memory, device, credential, works):
    other = memory.register()
    with network(memory, losing_requests(Kind.CYCLE)), pytest.raises(Unavailable):
        device.enroll(other.to_text(), replace=True)
    copy = memory.backup()
    memory.anchor()
    assert works()
    with mock.patch.object(memory, "store", copy), pytest.raises(Unavailable):
        works()
    assert device.status()["id"] == str(credential.client_id)


def test_a_thiefs_own_recovery_key_is_ignored(memory, device, works, thief):
    known = device.status()["recovery_fingerprint"], device.status()["recovery_epoch"]
    with thief, mock.patch.object(memory, "recovery_key", PrivateKey.generate(RECOVERY_SUITE)):
        memory.anchor()
        assert works()
    assert (device.status()["recovery_fingerprint"], device.status()["recovery_epoch"]) == known


def test_a_new_credential_replaces_the_recovery_key(memory, device, credential):
    memory.recovery_key = PrivateKey.generate(RECOVERY_SUITE)
    memory.anchor()
    device.enroll(memory.reenroll(credential.client_id).to_text())
    fingerprint = memory.recovery_key.public_key.fingerprint
    assert device.status()["recovery_fingerprint"] == fingerprint.hex()


def test_a_restore_behind_a_rotation_is_mended_in_one_attempt(memory, device, home):
    backup = memory.backup()
    memory.store.rotate_server_keys()
    device.cycle("ml-dsa-65")
    memory.store = backup
    memory.anchor()
    assert memory.check(memory.device(home, attempts=1).token()).active


def test_no_write_holds_the_new_epoch_with_the_old_pin(memory, device, works, thief):
    with thief:
        assert works()
    before = device.status()["server_fingerprint"], device.status()["recovery_epoch"]
    memory.anchor()
    with mock.patch.object(keyfile, "write_document", wraps=keyfile.write_document) as write:
        assert works()
    written = [call.args[-1]["enrolments"][0] for call in write.call_args_list]
    pairs = {(one["pin"]["fingerprint"], one["recovery"]["epoch"]) for one in written}
    assert pairs == {before, (device.status()["server_fingerprint"], epoch_of(memory))}


def test_a_running_client_keeps_an_anchor_that_the_disk_would_not_take(memory, device, thief):
    with thief:
        new_token(device)
    memory.anchor()
    with failing_disk(errno.EROFS):
        assert memory.check(new_token(device)).active
        with thief, pytest.raises(Unavailable):
            device.token()
