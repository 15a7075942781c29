"""The paper's three calls, around a generator that reads as the protocol's steps."""

from collections.abc import Callable, Generator
from typing import Any, Generic, TypeVar

from protocol.errors import MachineMisuse

Output = TypeVar("Output")
Result = TypeVar("Result")


class Machine(Generic[Output, Result]):
    """A sans-I/O state machine. Each output wants one input. A failed machine stays failed."""

    __slots__ = ("_error", "_output", "_result", "_steps")

    def __init__(self, steps: Generator[Output | None, Any, Result]) -> None:
        self._steps = steps
        self._output: Output | None = None
        self._result: Result | None = None
        self._error: Exception | None = None
        self._advance(None)

    def recv(self, item: object) -> None:
        """Give the machine the input that it waits for."""
        if self._result is not None or self._error is not None:
            raise MachineMisuse("the machine has finished")
        if self._output is not None:
            raise MachineMisuse("take the machine's output with poll_transmit first")
        self._advance(item)

    def poll_transmit(self) -> Output | None:
        """The work that the machine wants done, given once."""
        output, self._output = self._output, None
        return output

    def poll_result(self) -> Result | None:
        """None while the machine waits, and then its result. Raises its failure."""
        if self._error is not None:
            raise self._error
        return self._result

    def run(self, handle: Callable[[Output], object]) -> Result:
        """Drive the machine to its end with blocking I/O."""
        while (output := self.poll_transmit()) is not None:
            self._advance(handle(output))
        if (result := self.poll_result()) is None:
            raise MachineMisuse("the machine waits for an input from recv")
        return result

    def _advance(self, item: object) -> None:
        try:
            self._output = self._steps.send(item)
        except StopIteration as stop:
            self._result = stop.value
        except Exception as error:
            self._error = error
