import itertools
import os
from dataclasses import replace
from unittest import mock

import httpx
import pytest

from protocol.device import DeviceError, NotEnrolled, StorageError, Unavailable
from protocol.errors import Malformed
from protocol.keys import PrivateKey
from protocol.messages import Kind
from protocol.refusals import Refused
from protocol.server.records import Origin, Policy, State
from tests.support.faults import PowerCut, failing_disk, losing_answers, network
from tests.support.memory_server import MemoryServer

pytestmark = pytest.mark.once


@pytest.mark.parametrize("first_cycle", [True, False])
def test_enrolling_retires_the_delivered_key(memory, credential, home, works, first_cycle):
    memory.store.policy = Policy(first_cycle=first_cycle)
    memory.device(home).enroll(credential.to_text())
    assert memory.store.clients[credential.client_id].key_origin is Origin.CYCLE
    assert works()


def test_a_used_credential_changes_nothing(memory, device, credential, home, works):
    later = memory.reenroll(credential.client_id)
    device.enroll(later.to_text())
    before, sent = (home / "device.json").read_bytes(), len(memory.requests)
    for used in (credential, later):
        device.enroll(used.to_text())
    assert ((home / "device.json").read_bytes(), len(memory.requests)) == (before, sent)
    assert works()


def test_nothing_is_made_without_a_credential(memory, home):
    device = memory.device(home)
    with pytest.raises(Malformed, match="mistyped"):
        device.enroll(memory.register().to_text()[:-3])
    for call in (device.token, device.cycle, device.status):
        with pytest.raises(NotEnrolled):
            call()
    assert not home.exists()


def test_a_wrong_pin_sends_no_message(memory, credential, home, works):
    impostor = MemoryServer()

    def offers_its_own_key(request, deliver):
        return impostor.deliver(httpx.Request("GET", request.url.copy_with(query=None)))

    with network(memory, offers_its_own_key), pytest.raises(Unavailable, match="pinned key"):
        memory.device(home).enroll(credential.to_text())
    assert {request.method for request in memory.requests} == {"GET"}
    assert works()


@pytest.mark.parametrize("finish", ["enroll", "token"])
@pytest.mark.parametrize("again", [False, True], ids=["first", "re-enrolment"])
def test_an_enrolment_cut_off_at_any_step_is_finished(memory, tmp_path, again, finish):
    for cut_at in itertools.count():
        home, credential = tmp_path / str(cut_at), memory.register()
        if again:
            memory.device(home).enroll(credential.to_text())
            credential = memory.reenroll(credential.client_id)
        steps, saves = itertools.count(), []

        def step(result=None, steps=steps, cut_at=cut_at):
            # After the cut nothing more happens, not even the clean-up.
            if next(steps) >= cut_at:
                raise PowerCut
            return result

        def rename(source, target, rename=os.replace, saves=saves):
            step()
            saves.append(rename(source, target))
            step()

        try:
            with (
                network(memory, lambda request, deliver: step(deliver(step(request)))),
                mock.patch("pathlib.Path.replace", rename),
            ):
                memory.device(home).enroll(credential.to_text())
            break
        except PowerCut:
            pass
        device = memory.device(home)
        if finish == "enroll" or not saves:
            device.enroll(credential.to_text())
        assert memory.check(device.token()).active
        assert device.status()["enrolled"]
    assert cut_at >= 10


def wrong_credentials(memory, device, credential, tmp_path):
    older = memory.reenroll(credential.client_id)
    device.enroll(memory.reenroll(credential.client_id).to_text())
    spent = memory.register()
    memory.device(tmp_path / "other").enroll(spent.to_text())
    unknown_key = replace(credential, private_key=PrivateKey.generate(credential.private_key.suite))
    return {
        "older": older,
        "spent": spent,
        "unknown key": unknown_key,
        "unknown pin": replace(unknown_key, server_fingerprint=bytes(32)),
    }


@pytest.mark.parametrize("force", [False, True])
@pytest.mark.parametrize("fault", ["older", "spent", "unknown key", "unknown pin"])
def test_a_wrong_credential_leaves_the_working_key(
    memory, device, credential, tmp_path, works, fault, force
):
    wrong = wrong_credentials(memory, device, credential, tmp_path)[fault]
    key = device.status()["key_fingerprint"]
    with pytest.raises(DeviceError):
        device.enroll(wrong.to_text(), replace=force)
    assert works()
    assert device.status()["key_fingerprint"] == key


def test_another_devices_credential_is_refused_and_stays_unspent(memory, device, works):
    other = memory.register()
    with pytest.raises(DeviceError, match="--replace"):
        device.enroll(other.to_text())
    assert not memory.store.clients[other.client_id].claimed
    assert works()


def test_replacing_a_device_can_be_undone(memory, device, credential):
    other = memory.register()
    for wanted in (other, credential):
        device.enroll(wanted.to_text(), replace=True)
        assert memory.check(device.token()).client_id == wanted.client_id


def test_an_outage_never_switches_back_to_a_replaced_identity(memory, device, home):
    other = memory.register()
    device.enroll(other.to_text(), replace=True)

    def blocks_the_new_one(request, deliver):
        return httpx.Response(401) if other.client_id.bytes in request.content else deliver(request)

    with network(memory, blocks_the_new_one), pytest.raises(Unavailable):
        memory.device(home).token()


def test_a_deregistered_device_takes_a_new_identity(memory, device, credential):
    clients = memory.store.clients
    clients[credential.client_id] = clients[credential.client_id]._replace(state=State.DEREGISTERED)
    other = memory.register()
    device.enroll(other.to_text())
    assert memory.check(device.token()).client_id == other.client_id


def test_a_withheld_cycleok_cannot_displace_a_later_enrolment(memory, device, credential, works):
    first, withheld = memory.reenroll(credential.client_id), {}
    with network(memory, losing_answers(Kind.CYCLE, withheld)), pytest.raises(Unavailable):
        device.enroll(first.to_text())
    device.enroll(memory.reenroll(credential.client_id).to_text())

    def replays(request, deliver):
        old = withheld.get(request.content)
        return httpx.Response(200, content=old) if old else deliver(request)

    with network(memory, replays), pytest.raises(Unavailable):
        device.enroll(first.to_text())
    assert works()


def test_a_suspended_device_finishes_its_reenrolment_once_resumed(
    memory, device, credential, works
):
    memory.store.suspend(credential.client_id)
    with pytest.raises(Refused, match="SUSPENDED"):
        device.enroll(memory.reenroll(credential.client_id).to_text())
    with pytest.raises(Refused, match="SUSPENDED"):
        device.token()
    memory.store.resume(credential.client_id)
    assert works()


def test_reenrolling_forgets_the_revoked_token(memory, device, credential):
    device.token()
    device.enroll(memory.reenroll(credential.client_id, "ml-dsa-65").to_text())
    assert memory.check(device.token()).active


def test_a_full_disk_does_not_spend_the_credential(memory, credential, home):
    with failing_disk(), pytest.raises(StorageError, match="No space"):
        memory.device(home).enroll(credential.to_text())
    assert memory.requests == []
