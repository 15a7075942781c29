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
    """Items that arrive while a batch runs form the next. `work` gives one result for each.

    A batch that has not finished after `seconds` fails with `TimeoutError`.
    """

    def __init__(
        self,
        work: Callable[[list[Item]], list[Result]],
        executor: Executor,
        limit: int,
        seconds: float,
    ) -> None:
        self._work, self._executor, self._limit = work, executor, limit
        self._seconds = seconds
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
        loop, futures = asyncio.get_running_loop(), [future for _, future in batch]

        def give_up() -> None:
            # If no thread has taken it yet, none will, so a long stall leaves no pile of work.
            self._running -= job.cancel()
            _resolve(futures, TimeoutError())

        def run() -> None:
            try:
                outcome: list[Result] | Exception = self._work([item for item, _ in batch])
            except Exception as error:
                outcome = error
            loop.call_soon_threadsafe(self._finish, futures, outcome, deadline)

        self._running += 1
        deadline = loop.call_later(self._seconds, give_up)
        job = self._executor.submit(run)

    def _finish(
        self,
        futures: list[asyncio.Future[Result]],
        outcome: list[Result] | Exception,
        deadline: asyncio.Handle,
    ) -> None:
        deadline.cancel()
        self._running -= 1
        _resolve(futures, outcome)
        if self._waiting:
            self._start()


def _resolve(futures: list[asyncio.Future[Result]], outcome: list[Result] | Exception) -> None:
    for index, future in enumerate(futures):
        if future.done():
            continue
        if isinstance(outcome, Exception):
            future.set_exception(outcome)
        else:
            future.set_result(outcome[index])
