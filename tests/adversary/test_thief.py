"""Nothing that passes between a device and a service is worth stealing, unless a rule is broken."""

import pytest
from hypothesis import Phase
from hypothesis.stateful import run_state_machine_as_test

from protocol.device import signed_httpx
from protocol.device.answers import AnswerCheck
from protocol.device.device import Device
from protocol.device.signing import Call
from protocol.server import signed
from protocol.service.bodies import HeldBody
from protocol.signatures import keys, requests
from tests.adversary.effort import LONG, effort
from tests.adversary.ledger import Violation
from tests.adversary.test_hostile_network import mutate
from tests.adversary.thief import RobbedFleet
from tests.rules.in_memory import MemoryServer

ALTERED = "acts only on what a device signed"
FOOLED = "gets only the service's answer"
BROKEN_RULES = {
    "no replay record": (signed._steps, "if not (yield", "if None is (yield", "works once"),
    "age unchecked": (signed._fault, "return Status.STALE", "pass", "works for a minute"),
    "authority unchecked": (requests._components, ": authority,", ': "any.test",', ALTERED),
    "digest unchecked": (HeldBody.finish, "self._check.verify()", "pass", ALTERED),
    "answer unchecked": (signed_httpx.sync_flow, "if call.mutual:", "if False:", FOOLED),
    "answer's digest unchecked": (AnswerCheck.body, "self._check.verify()", "pass", FOOLED),
    "answer key not tied to the nonce": (keys.answer_key, ' + nonce.encode("ascii")', "", FOOLED),
    "one token for both uses": (
        Device.held,
        "held = self._usable(use)\n",
        "held = self._usable(use := use._replace(signs=True))\n",
        "used both ways",
    ),
    "a redirect elsewhere is signed": (Call.must_repeat, "if self._has_strayed:", "if 0:", "elsew"),
}


def test_no_history_gives_a_thief_anything(server):
    counts = (6, 500) if isinstance(server, MemoryServer) else (2, 50)
    histories = effort(*counts, stateful_step_count=50 if LONG else 20)

    run_state_machine_as_test(lambda: RobbedFleet(server), settings=histories)


@pytest.mark.once
@pytest.mark.parametrize("name", BROKEN_RULES)
def test_the_thief_finds_a_broken_rule(monkeypatch, name):
    *mutation, violated = BROKEN_RULES[name]
    mutate(monkeypatch, *mutation)
    server = MemoryServer()
    until_found = effort(20, 200, phases=[Phase.generate], report_multiple_bugs=False)

    with pytest.raises(Violation, match=violated):
        run_state_machine_as_test(lambda: RobbedFleet(server), settings=until_found)
