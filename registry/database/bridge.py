"""Running plain code, such as a DRF view, on the event loop, where the store's waits suspend it.

The code runs in a greenlet. Anywhere else the same calls simply block.
"""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast
from weakref import WeakKeyDictionary

from greenlet import getcurrent, greenlet

from registry.database.lanes import Lane, finish, running_loop

T = TypeVar("T")

#: So many run between two turns of the loop, which bounds what they can delay a token check.
STEPS_A_TURN = 16
# Python maps new memory for each greenlet's frames, so finished ones are used again.
_MOST_IDLE = 64

_loops = WeakKeyDictionary[asyncio.AbstractEventLoop, tuple[asyncio.Semaphore, list[greenlet]]]()


class _Done(NamedTuple):
    result: Any


async def on_the_loop(work: Callable[..., T], *arguments: Any) -> T:
    """`work` must be brief, and block only in `wait_for` and `off_the_loop`."""
    if (loop := running_loop()) is None:
        return work(*arguments)
    turns, idle = _loops.get(loop) or _loops.setdefault(loop, (asyncio.Semaphore(STEPS_A_TURN), []))
    await turns.acquire()
    loop.call_soon(turns.release)
    running = idle.pop() if idle else greenlet(_work_for_ever)
    running.gr_context = None
    outcome = running.switch(partial(work, *arguments))
    while not isinstance(outcome, _Done):
        try:
            result = await outcome
            await turns.acquire()
        except BaseException as error:
            outcome = running.throw(error)
        else:
            loop.call_soon(turns.release)
            outcome = running.switch(result)
    if len(idle) < _MOST_IDLE:
        idle.append(running)
    done: T = outcome.result
    return done


def wait_for(awaitable: Awaitable[T]) -> T:
    if running_loop() is None:
        return finish(awaitable)
    result: T = _hand_back(awaitable)
    return result


def off_the_loop(lane: Lane, work: Callable[..., T], *arguments: Any) -> T:
    return wait_for(lane.run(work, *arguments)) if running_loop() else work(*arguments)


def _work_for_ever(work: Callable[[], object]) -> None:
    """Work that raises ends its greenlet."""
    while True:
        work = _hand_back(_Done(work()))


def _hand_back(outcome: object) -> Any:
    return cast(greenlet, getcurrent().parent).switch(outcome)
