"""Sixteen devices, each in another state, live through a restore. Nobody visits any of them."""

from datetime import timedelta

import pytest
import time_machine
from django.utils import timezone

from protocol.device import Device
from protocol.errors import QuathError
from registry.audit.check import check
from registry.models import Client
from registry.operations import devices, enrolment, policy, restores
from registry.restoring import holds

IN_GOOD_STANDING = [
    "idle", "busy", "cycled", "cycled eight times", "moved up a suite", "ordered before",
    "ordered after", "expired", "claimed late", "no first cycle", "one cycle a day",
]  # fmt: skip
SHUT_OUT = ["suspended", "deregistered"]
#: Nothing in the backup leads to their keys, or says that they may come back.
ONLY_IN_THE_REPLACED = ["registered", "re-enrolled", "resumed"]


def gets_a_token(device):
    try:
        return bool(device.token())
    except QuathError:
        return False


@pytest.mark.parametrize("with_replaced", [True, False])
def test_none_is_stranded(backup, register, transport, operator, signer, tmp_path, with_replaced):
    ids = {}

    def device(name):
        return Device(tmp_path / name, transport=transport, sleep=lambda seconds: None)

    def enrol(name, credential=None, **fields):
        credential = credential or register(name, **fields)
        ids[name] = credential.client_id
        device(name).enroll(credential.to_text())

    for name, values in {"strict": {"cycles_per_day": "1"}, "lax": {"first_cycle": "no"}}.items():
        policy.set_policy(operator, policy.ensure_group(operator, name)[0], values)
    with time_machine.travel(timezone.now() - timedelta(days=91)):
        enrol("expired")
    with time_machine.travel(timezone.now() - timedelta(days=29)):
        late = register("claimed late")
    lax = register("no first cycle", group="lax")
    enrol("one cycle a day", group="strict")
    for name in (*IN_GOOD_STANDING[:7], *SHUT_OUT, "re-enrolled", "resumed"):
        enrol(name)
    devices.order_cycle(operator, ids["ordered before"], "")
    devices.suspend(operator, ids["resumed"], "")
    backup.make()

    enrol("claimed late", late)
    enrol("no first cycle", lax)
    enrol("registered")
    device("cycled").cycle()
    for _ in range(8):
        device("cycled eight times").cycle()
    device("moved up a suite").cycle("ml-dsa-65")
    devices.order_cycle(operator, ids["ordered after"], "")
    devices.suspend(operator, ids["suspended"], "stolen")
    devices.deregister(operator, ids["deregistered"], "scrapped")
    devices.resume(operator, ids["resumed"], "found")
    (tmp_path / "re-enrolled").rename(tmp_path / "thief")
    row = Client.objects.get(id=ids["re-enrolled"])
    enrol("re-enrolled", enrolment.reenroll(operator, signer, row, "copied"))
    assert all(gets_a_token(device(name)) for name in IN_GOOD_STANDING[1:] + ONLY_IN_THE_REPLACED)
    for day in (1, 2, 3):
        with time_machine.travel(timezone.now() + timedelta(days=day)):
            device("one cycle a day").cycle()
    assert len(ids) == 16

    with time_machine.travel(timezone.now() + timedelta(days=4)):
        assert backup.restore(with_replaced=with_replaced)["shut_outs_known"] is with_replaced
        assert not any(gets_a_token(device(name)) for name in ids)
        expected = IN_GOOD_STANDING + ONLY_IN_THE_REPLACED
        if not with_replaced:
            # What the warning tells the operator to repeat.
            for name in (*SHUT_OUT, "re-enrolled"):
                devices.suspend(operator, ids[name], "")
            expected = IN_GOOD_STANDING
        assert restores.release(operator, "") == len(expected)
        assert not any("enrol" in row["advice"] for row in holds.report())
        assert {name for name in [*ids, "thief"] if gets_a_token(device(name))} == set(expected)
        assert list(holds.report()) == []
        assert Client.objects.filter(holds.CAUGHT_UP).count() == len(expected)
        assert not Client.objects.exclude(clone_suspected_at=None).exists()
        check()
