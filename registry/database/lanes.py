"""Doing blocking work for a coroutine, and sharing one piece of work among many.

Under `quath serve` a request is a coroutine on an event loop. Under a WSGI server there is no loop:
`finish` runs the same coroutine, and everything here then simply blocks.
"""

import asyncio
import os
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

from django.core.exceptions import SynchronousOnlyOperation
from django.db import Error

from registry.database import patience
from registry.database.statements import thread_database

T = TypeVar("T")
Item = TypeVar("Item")

MAX_TOGETHER = 256
_GATHERING_TURNS, _GATHERING_SECONDS = 16, 0.003
_STATEMENT_SECONDS = 10
IDLE_SECONDS = 0.05
_threads = threading.local()

running_loop: Callable[[], asyncio.AbstractEventLoop | None] = asyncio._get_running_loop


def finish(coroutine: Awaitable[T]) -> T:
    try:
        next(coroutine.__await__())
    except StopIteration as done:
        result: T = done.value
        return result
    raise RuntimeError("the coroutine waits for an event loop")


async def pause(seconds: float) -> None:
    if running_loop():
        await asyncio.sleep(seconds)
    else:
        time.sleep(seconds)


class Lane:
    """Threads for one kind of work, so that no other kind can keep it waiting."""

    def __init__(self, name: str, threads: int, seconds: float) -> None:
        self._executor, self.seconds = ThreadPoolExecutor(threads, name), seconds

    async def run(self, work: Callable[..., T], *arguments: Any) -> T:
        """Raises `TimeoutError` after `seconds`. Work that has not begun by then never does."""
        if (loop := running_loop()) is None:
            return _on_a_live_connection(work, arguments)
        async with asyncio.timeout(self.seconds):
            return await loop.run_in_executor(
                self._executor, _on_a_live_connection, work, arguments
            )

    async def run_if_it_reads(self, work: Callable[[], T]) -> T:
        """For work that needs the database only the first time, to fetch a key from the vault."""
        try:
            return work()
        except SynchronousOnlyOperation:
            return await self.run(work)


def _on_a_live_connection(work: Callable[..., T], arguments: tuple[Any, ...]) -> T:
    database = thread_database()
    if database.in_atomic_block:
        return work(*arguments)
    if database.vendor == "postgresql" and database.connection and not _is_alive(database):
        database.close()
    try:
        with patience.limited_to(_STATEMENT_SECONDS):
            return work(*arguments)
    except Error:
        database.close()
        raise
    finally:
        _threads.last_used = time.monotonic()


def _is_alive(database: Any) -> bool:
    """Otherwise each thread would fail one request after a restart, or a cut."""
    is_busy = time.monotonic() < getattr(_threads, "last_used", 0) + IDLE_SECONDS
    return bool(not database.connection.closed if is_busy else database.is_usable())


async def _let_others_arrive() -> None:
    """Granian's threads may hold more requests, and wait for a core. A timer would idle it."""
    until = time.monotonic() + _GATHERING_SECONDS
    for _ in range(_GATHERING_TURNS):
        os.sched_yield()
        await asyncio.sleep(0)
        if time.monotonic() > until:
            return


class Together(Generic[Item, T]):
    """Items that arrive while one batch is at work form the next. One alone waits for no one.

    `work` gives one result for each item, and begins after the last of them has arrived.
    While batches have several items, one that `gathers` first lets more come in.
    """

    def __init__(
        self, work: Callable[[list[Item]], Awaitable[Sequence[T]]], *, gathers: bool = False
    ) -> None:
        self._work, self._gathers, self._is_busy = work, gathers, False
        self._items: list[Item] = []
        self._futures: list[asyncio.Future[T]] = []
        self._worker: asyncio.Task[None] | None = None

    def __call__(self, item: Item) -> Awaitable[T]:
        if (loop := running_loop()) is None:
            return self._alone(item)
        future: asyncio.Future[T] = loop.create_future()
        self._items.append(item)
        self._futures.append(future)
        if self._worker is None:
            self._worker = loop.create_task(self._work_off())
        return future

    async def _alone(self, item: Item) -> T:
        return (await self._work([item]))[0]

    async def _work_off(self) -> None:
        try:
            while self._items:
                if self._gathers and self._is_busy:
                    await _let_others_arrive()
                items, futures = self._take(MAX_TOGETHER)
                self._is_busy = len(items) > 1
                try:
                    results = list(zip(futures, await self._work(items), strict=True))
                except Exception as error:
                    if isinstance(error, TimeoutError):
                        # Those behind have waited for the same stall.
                        futures += self._take(len(self._items))[1]
                    for future in futures:
                        if not future.done():
                            future.set_exception(error)
                else:
                    for future, result in results:
                        if not future.done():
                            future.set_result(result)
        finally:
            self._worker = None

    def _take(self, count: int) -> tuple[list[Item], list[asyncio.Future[T]]]:
        taken = self._items[:count], self._futures[:count]
        del self._items[:count], self._futures[:count]
        return taken
