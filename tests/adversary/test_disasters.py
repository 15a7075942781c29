"""The real client outlasts restores and thefts in a hostile network. Broken ones do not."""

import pytest
from hypothesis import Phase
from hypothesis.stateful import run_state_machine_as_test

from protocol import recovery
from protocol.device.session import Session
from protocol.host.remote import Remote
from protocol.server import changes
from tests.adversary.disasters import Disasters
from tests.adversary.effort import effort
from tests.adversary.ledger import Violation
from tests.adversary.test_hostile_network import mutate

pytestmark = pytest.mark.once
STRANDED, DECEIVED = "gets a token unaided", "never believed again"


def test_no_history_of_disasters_breaks_a_property():
    run_state_machine_as_test(Disasters, settings=effort(12, 500, stateful_step_count=25))


@pytest.mark.parametrize(
    ("function", "rule", "broken", "violated"),
    [
        pytest.param(
            Session._resend_cycles,
            "for cycle in cycles]",
            "for cycle in reversed(cycles)]",
            STRANDED,
            id="the newest CYCLE is sent first",
        ),
        pytest.param(
            Session._send,
            "[-REMEMBERED_CYCLES:]",
            "[-1:]",
            STRANDED,
            id="only the last CYCLE is remembered",
        ),
        pytest.param(
            Remote.current_key,
            "anchored := self.ask_for_anchor(suite, fingerprint)",
            "anchored := None",
            STRANDED,
            id="the anchor is asked for only after a good chain",
        ),
        pytest.param(
            recovery.judge_recovery,
            " and learnt.epoch > known.epoch",
            "",
            DECEIVED,
            id="an old anchor is taken again",
        ),
        pytest.param(
            changes._verify_cycle,
            "request.suite is client.key.suite",
            "True",
            "not taken for two",
            id="a pending key of another suite is taken for a clone",
        ),
    ],
)
def test_the_search_finds_a_broken_rule(monkeypatch, function, rule, broken, violated):
    mutate(monkeypatch, function, rule, broken)
    until_found = effort(
        1000, 1000, phases=[Phase.generate], report_multiple_bugs=False, stateful_step_count=25
    )

    with pytest.raises(Violation, match=violated):
        run_state_machine_as_test(Disasters, settings=until_found)
