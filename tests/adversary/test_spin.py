"""Spin checks every state of exchanges.pml, and finds each rule that is broken in it."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.adversary.effort import LONG

MODEL = Path(__file__).with_name("exchanges.pml").read_text()
BOUNDS = ["-DCYCLES=5", "-DMAX_TIME=3"] if LONG else []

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


def test_every_state_of_the_model_keeps_the_properties(tmp_path):
    report = search(MODEL, tmp_path, BOUNDS, optimise="-O1")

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
