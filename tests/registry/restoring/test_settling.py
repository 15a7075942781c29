"""What a restore does when nothing newer survives. A rolled-back transaction is the lost time."""

from contextlib import contextmanager
from datetime import timedelta

import pytest
import time_machine
from django.db import transaction
from django.utils import timezone

from protocol.keys import PrivateKey
from protocol.messages import Reenroll
from registry.audit import sealer
from registry.audit.check import check
from registry.audit.head import read_head
from registry.models import Client, Event
from registry.models.accounts import Invitation
from registry.operations import devices, enrolment, invitations, restores
from registry.restoring import holds
from tests.support.messages import RawDevice


@pytest.fixture
def settle(operator):
    return lambda: restores.settle(operator, timezone.now(), None)


@contextmanager
def lost():
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


def report():
    return {row["id"]: (row["status"], row["doubt"]) for row in holds.report()}


def test_a_revoked_token_stays_dead(raw_device, api, introspect, operator, settle):
    token = raw_device.token()
    with lost():
        api.post("/api/v1/revoke", data={"token": token})
    assert introspect(token)["active"]
    settle()
    assert restores.release(operator, "") == 1
    assert not introspect(token)["active"]
    assert introspect(raw_device.token())["active"]


def test_nothing_gets_a_token_until_it_is_released(raw_device, api, settle):
    assert settle()["held"] == 1
    refusal = raw_device.send(raw_device.stamp_request(raw_device.row.protocol_time))
    assert refusal.headers["Quath-Refusal"] == "SUSPENDED"
    assert [row["heard_from"] for row in holds.report()] == [True]
    assert "restore" in api.get("/readyz").json()["warnings"][0]


def test_recorded_messages_cannot_be_replayed(raw_device, operator, signer, settle):
    stamp = raw_device.stamp_request(0)
    reenrol = Reenroll.signed(raw_device.id, PrivateKey.generate(raw_device.suite), *signer, 0)
    with lost():
        assert [raw_device.send(one).status_code for one in (stamp, reenrol)] == [200, 200]
    settle()
    restores.release(operator, "")
    for message in (stamp, reenrol):
        assert raw_device.send(message).headers["Quath-Refusal"] == "WRONG_TIME"


def test_one_backup_restored_twice_repeats_no_time(raw_device, operator):
    made = timezone.now()
    with lost():
        restores.settle(operator, made, None)
        restores.release(operator, "")
        raw_device.token()
        used = raw_device.row.protocol_time
    with time_machine.travel(timezone.now() + timedelta(seconds=1)):
        restores.settle(operator, made, None)
    assert raw_device.row.protocol_time > used


def test_release_undoes_no_decision_of_a_person(api, register, operator, signer, settle):
    ids = [RawDevice(api, register()).cycle().id for _ in range(6)]
    before, again, gone, ordered, mended, plain = ids
    devices.suspend(operator, before, "")
    settle()
    devices.suspend(operator, again, "")
    devices.deregister(operator, gone, "")
    devices.order_cycle(operator, ordered, "")
    enrolment.reenroll(operator, signer, Client.objects.get(id=mended), "")
    assert restores.release(operator, "") == 2
    assert set(Client.objects.filter(state="active").values_list("id", flat=True)) == {
        mended,
        plain,
    }
    assert report() == {
        str(ordered): ("suspended", ""),
        str(mended): ("not_heard_from", ""),
        str(plain): ("not_heard_from", ""),
    }
    devices.suspend(operator, plain, "")
    assert restores.release(operator, "") == 0


def test_keys_that_were_due_for_replacement_can_be_kept_on_hold(api, register, operator, settle):
    delivered, ordered = register().client_id, RawDevice(api, register()).cycle().id
    devices.order_cycle(operator, ordered, "")
    with time_machine.travel(timezone.now() - timedelta(days=91)):
        expired = RawDevice(api, register()).cycle().id
    settle()
    # A second restore must not turn a hold into an ordinary suspension.
    assert settle()["doubtful"] == {"may_have_cycled": 3}
    assert restores.release(operator, "", unless_cycled=True) == 0
    assert report() == {
        str(one): ("held", "may_have_cycled") for one in (delivered, ordered, expired)
    }
    assert restores.release(operator, "") == 3


def test_a_device_that_cycled_is_listed_until_it_is_mended(enrol, operator, signer, settle):
    cycled, other = enrol(), enrol()
    with lost():
        cycled.cycle()
    settle()
    restores.release(operator, "")
    other.token()
    assert report() == {str(cycled.id): ("not_heard_from", "")}
    credential = enrolment.reenroll(operator, signer, Client.objects.get(id=cycled.id), "")
    cycled.enroll(credential.to_text())
    assert cycled.token() and report() == {}


def test_a_link_that_may_have_been_used_is_dead(operator, settle):
    invitations.invite(operator, "owner", "owner")
    settle()
    assert not Invitation.objects.exists()


def test_the_trail_goes_on_under_a_new_key_even_on_a_new_machine(raw_device, settle, tmp_path):
    old = sealer.seal().vkey
    (tmp_path / "audit-checkpoint").unlink()
    assert f"{settle()['audit_vkey']}\n".encode() == read_head().vkey != old
    check()
    assert Event.objects.filter(action="client.suspend", subject_id=str(raw_device.id)).exists()
