"""Spin checks every state of two models, and finds each rule that is broken in them."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.adversary.effort import LONG

MODEL = Path(__file__).with_name("exchanges.pml").read_text()
DISASTERS = Path(__file__).with_name("disasters.pml").read_text()
BOUNDS = ["-DCYCLES=5", "-DMAX_TIME=3"] if LONG else []
DISASTER_BOUNDS = ["-DCYCLES=4", "-DMEMORY=3", "-DTHEFTS=2"] if LONG else []

pytestmark = [
    pytest.mark.once,
    pytest.mark.skipif(
        not (shutil.which("spin") and shutil.which("gcc")), reason="needs spin and gcc"
    ),
]


def search(model, folder, bounds=(), optimise="-O0"):
    (folder / "model.pml").write_text(model)
    for command in (
        ["spin", *bounds, "-a", "model.pml"],
        ["gcc", optimise, "-w", "-DSAFETY", "-o", "pan", "pan.c"],
        ["./pan", "-m100000"],
    ):
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=3600)
        assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    ("model", "bounds"),
    [(MODEL, BOUNDS), (DISASTERS, DISASTER_BOUNDS)],
    ids=["exchanges", "disasters"],
)
def test_every_state_of_the_model_keeps_the_properties(tmp_path, model, bounds):
    report = search(model, tmp_path, bounds, optimise="-O1")

    print(report)
    assert "errors: 0" in report, report
    assert "Full statespace search" in report
    assert not re.search("not completed|depth too small|out of memory", report), report
    assert re.search(r"unreached in proctype witness\s+\(0 of", report), "the bounds went unused"


@pytest.mark.parametrize(
    ("rule", "broken", "violated"),
    [
        pytest.param(
            "answer = SUCCESS /* a repeat changes nothing */",
            "answer = SUCCESS; time = 0",
            "one_token_per_key_and_time",
            id="a repeated CYCLE resets the time",
        ),
        pytest.param(
            "((signer) == current)",
            "((signer) == current || (signer) == previous)",
            "only_the_current_key_signs",
            id="an old key is accepted again",
        ),
        pytest.param(
            "tried_pending = awaited == CYCLE; /* the pending key stays */",
            "drop_pending();",
            "gets_a_token_unaided",
            id="the pending key is dropped early",
        ),
        pytest.param(
            "take_answer(false); /* it names another request */",
            "take_answer(true);",
            "gets_a_token_unaided",
            id="a refusal is not tied to its request",
        ),
        pytest.param(
            "claimed_count == count && ",
            "",
            "gets_a_token_unaided",
            id="a delayed REENROLL undoes a later one",
        ),
    ],
)
def test_spin_finds_a_broken_rule(tmp_path, rule, broken, violated):
    assert MODEL.count(rule) == 1

    report = search(MODEL.replace(rule, broken), tmp_path)

    assert f"assertion violated ({violated}&&" in report, report


@pytest.mark.parametrize(
    ("rule", "broken", "violated"),
    [
        pytest.param(
            "key > MEMORY -> key - MEMORY + 1 : 1",
            "key",
            "gets_a_token_unaided",
            id="only the last CYCLE is remembered",
        ),
        pytest.param(
            "next = ASK_FOR_ANCHOR; /* whatever the answer */",
            "next = (leads(pin, x) -> ASK_FOR_ANCHOR : REQUEST);",
            "gets_a_token_unaided",
            id="the anchor is asked for only after a good chain",
        ),
        pytest.param(
            "pin = last; /* in one write */",
            "if :: pin = last :: !healed fi;",
            "gets_a_token_unaided|never_believes_the_thief_again",
            id="the epoch is stored before the pin",
        ),
        pytest.param(
            "rotate(); /* so that no stolen key is anchored */",
            "",
            "never_believes_the_thief_again",
            id="a stolen key is anchored",
        ),
        pytest.param(
            "= anchors_made; /* the signer's clock */",
            "= epoch_of[anchor] + 1;",
            "gets_a_token_unaided",
            id="a restored server repeats an epoch",
        ),
        pytest.param(
            "epoch_of[shown] > epoch && ",
            "",
            "never_believes_the_thief_again",
            id="an old anchor is taken again",
        ),
    ],
)
def test_spin_finds_a_broken_rule_of_recovery(tmp_path, rule, broken, violated):
    assert DISASTERS.count(rule) == 1

    report = search(DISASTERS.replace(rule, broken), tmp_path)

    assert re.search(rf"assertion violated \(({violated})&&", report), report
