"""Time limits for requests on an event loop. `asyncio.timeout` would cost a timer for each."""

import asyncio
from collections.abc import Awaitable
from typing import Any, TypeVar

T = TypeVar("T")


class Deadlines:
    """One timer looks over all the waiting tasks, so a limit can run over by `tick` seconds."""

    def __init__(self, tick: float = 0.25) -> None:
        self._tick = tick
        self._ticks_left: dict[asyncio.Task[Any] | None, float] = {}
        self._ticking = False

    async def within(self, seconds: float, work: Awaitable[T]) -> T:
        """Raises `TimeoutError`. Calls in one task must not nest."""
        task = asyncio.current_task()
        self._ticks_left[task] = seconds / self._tick + 1
        if not self._ticking:
            self._schedule()
        try:
            return await work
        except asyncio.CancelledError:
            if task and self._ticks_left[task] <= 0 and not task.uncancel():
                raise TimeoutError from None
            raise
        finally:
            del self._ticks_left[task]

    def _schedule(self) -> None:
        self._ticking = bool(self._ticks_left)
        if self._ticking:
            asyncio.get_running_loop().call_later(self._tick, self._look_over)

    def _look_over(self) -> None:
        for task, left in self._ticks_left.items():
            self._ticks_left[task] = left - 1
            if task and 0 < left <= 1:
                task.cancel()
        self._schedule()
