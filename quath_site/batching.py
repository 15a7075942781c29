"""Handing items from an event loop to a thread in batches, at no cost in waiting when idle."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# How long items wait behind a batch before it counts as stuck, and they go to another thread.
PATIENCE_SECONDS = 0.02


class Batcher(Generic[Item, Result]):
    """Items that arrive while a batch runs form the next. `work` gives one result for each."""

    def __init__(
        self, work: Callable[[list[Item]], list[Result]], executor: Executor, limit: int
    ) -> None:
        self._work, self._executor, self._limit = work, executor, limit
        self._waiting: list[tuple[Item, asyncio.Future[Result]]] = []
        self._running = 0
        self._timer: asyncio.Handle | None = None

    def submit(self, item: Item) -> asyncio.Future[Result]:
        loop = asyncio.get_running_loop()
        future: asyncio.Future[Result] = loop.create_future()
        self._waiting.append((item, future))
        if len(self._waiting) >= self._limit:
            self._start()
        elif self._timer is None and self._running:
            self._timer = loop.call_later(PATIENCE_SECONDS, self._start)
        elif self._timer is None:
            self._timer = loop.call_soon(self._start)
        return future

    def _start(self) -> None:
        if self._timer:
            self._timer.cancel()
        batch, self._waiting, self._timer = self._waiting, [], None
        loop = asyncio.get_running_loop()

        def run() -> None:
            try:
                outcome: list[Result] | Exception = self._work([item for item, _ in batch])
            except Exception as error:
                outcome = error
            loop.call_soon_threadsafe(self._finish, [future for _, future in batch], outcome)

        self._running += 1
        self._executor.submit(run)

    def _finish(
        self, futures: list[asyncio.Future[Result]], outcome: list[Result] | Exception
    ) -> None:
        self._running -= 1
        for index, future in enumerate(futures):
            if future.cancelled():
                continue
            if isinstance(outcome, Exception):
                future.set_exception(outcome)
            else:
                future.set_result(outcome[index])
        if self._waiting:
            self._start()
