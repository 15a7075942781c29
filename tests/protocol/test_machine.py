import pytest

from protocol.errors import MachineMisuse, Malformed
from protocol.machine import Machine

pytestmark = pytest.mark.once


def adding():
    first = yield "first?"
    second = yield "second?"
    if second is None:
        raise Malformed("no number")
    return first + second


def test_each_output_is_given_once_and_wants_one_input():
    machine = Machine(adding())

    assert [machine.poll_transmit(), machine.poll_transmit()] == ["first?", None]
    machine.recv(1)
    assert (machine.poll_result(), machine.poll_transmit()) == (None, "second?")
    machine.recv(-1)
    assert [machine.poll_result(), machine.poll_result(), machine.poll_transmit()] == [0, 0, None]


def test_input_out_of_turn_is_the_callers_bug_and_does_no_harm():
    machine = Machine(adding())

    with pytest.raises(MachineMisuse, match="poll_transmit first"):
        machine.recv(1)
    assert machine.run(len) == 13
    with pytest.raises(MachineMisuse, match="finished"):
        machine.recv(1)


def test_a_failed_machine_stays_failed():
    machine = Machine(adding())

    with pytest.raises(Malformed):
        machine.run(lambda _: None)
    with pytest.raises(MachineMisuse):
        machine.recv(1)
    assert machine.poll_transmit() is None
    with pytest.raises(Malformed):
        machine.poll_result()


def test_running_a_machine_that_waits_for_input_is_misuse():
    machine = Machine(adding())
    machine.poll_transmit()

    with pytest.raises(MachineMisuse, match="waits for an input"):
        machine.run(len)
