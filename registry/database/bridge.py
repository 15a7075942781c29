"""Running plain code, such as a DRF view, on the event loop, where the store's waits suspend it.

The code runs in a greenlet. Anywhere else the same calls simply block.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from greenlet import getcurrent, greenlet

from registry.database.lanes import Lane, finish, running_loop

T = TypeVar("T")

#: So many run between two turns of the loop, which bounds what they can delay a token check.
STEPS_A_TURN = 16

_turns = WeakKeyDictionary[asyncio.AbstractEventLoop, asyncio.Semaphore]()


async def on_the_loop(work: Callable[..., T], *arguments: Any) -> T:
    """`work` must be brief, and block only in `wait_for` and `off_the_loop`."""
    if (loop := running_loop()) is None:
        return work(*arguments)
    turns = _turns.get(loop) or _turns.setdefault(loop, asyncio.Semaphore(STEPS_A_TURN))
    running = greenlet(work)
    await turns.acquire()
    loop.call_soon(turns.release)
    outcome: Any = running.switch(*arguments)
    while not running.dead:
        try:
            result = await outcome
            await turns.acquire()
        except BaseException as error:
            outcome = running.throw(error)
        else:
            loop.call_soon(turns.release)
            outcome = running.switch(result)
    done: T = outcome
    return done


def wait_for(awaitable: Awaitable[T]) -> T:
    if running_loop() is None:
        return finish(awaitable)
    result: T = cast(greenlet, getcurrent().parent).switch(awaitable)
    return result


def off_the_loop(lane: Lane, work: Callable[..., T], *arguments: Any) -> T:
    return wait_for(lane.run(work, *arguments)) if running_loop() else work(*arguments)
