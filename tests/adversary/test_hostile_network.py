"""The real client and server keep their properties in a hostile network. Broken ones do not."""

import inspect
import textwrap
from types import CodeType

import pytest
from hypothesis import Phase
from hypothesis.stateful import run_state_machine_as_test

from protocol import client
from protocol.device.session import Session
from protocol.server import changes, stamping
from tests.adversary.effort import effort
from tests.adversary.fleet import Fleet
from tests.adversary.ledger import Violation
from tests.rules.in_memory import MemoryServer

STRANDED = "no device loses its key|gets a token unaided"


def test_no_history_breaks_a_property(server):
    histories = effort(20, 1000) if isinstance(server, MemoryServer) else effort(6, 100)

    run_state_machine_as_test(lambda: Fleet(server), settings=histories)


def mutate(monkeypatch, function, rule, broken):
    """Recompile one function of the product with some of its text replaced."""
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(rule) == 1, f"{function.__name__} has changed: update this mutant"
    module = compile(source.replace(rule, broken), "<mutant>", "exec")
    [code] = [value for value in module.co_consts if isinstance(value, CodeType)]
    monkeypatch.setattr(function, "__code__", code)


@pytest.mark.once
@pytest.mark.parametrize(
    ("function", "rule", "broken", "violated"),
    [
        pytest.param(
            changes.cycle,
            "return Decision(request.success_body, repeat=True)",
            "return (yield from _commit(request, client, client._replace(protocol_time=0)))",
            "one token per key and time",
            id="a repeated CYCLE resets the time",
        ),
        pytest.param(
            stamping.stamp,
            "_verify(request, client.key)",
            "try: _verify(request, client.previous_key or client.key)\n"
            "        except Exception: _verify(request, client.key)",
            "only the current key signs",
            id="an old key is accepted again",
        ),
        pytest.param(
            Session._send,
            "isinstance(failure, Refused) and failure.reason in _FINAL_REFUSALS",
            "True",
            STRANDED,
            id="the pending key is dropped early",
        ),
        pytest.param(
            client._exchange,
            "_expect(refusal.request_hash, suite.hash(sent))",
            "pass",
            STRANDED,
            id="a refusal is not tied to its request",
        ),
    ],
)
def test_the_search_finds_a_broken_rule(monkeypatch, function, rule, broken, violated):
    mutate(monkeypatch, function, rule, broken)
    server = MemoryServer()
    # The search stops at its first find, which takes a few histories. The bound is far above that.
    until_found = effort(1000, 1000, phases=[Phase.generate], report_multiple_bugs=False)

    with pytest.raises(Violation, match=violated):
        run_state_machine_as_test(lambda: Fleet(server), settings=until_found)
