import asyncio
from contextvars import ContextVar
from itertools import pairwise

import pytest
from greenlet import getcurrent

from registry.database.bridge import STEPS_A_TURN, on_the_loop, wait_for


def test_one_greenlet_serves_request_after_request_and_keeps_nothing_of_the_last():
    left = ContextVar("left", default=None)

    def work(value):
        found = left.get()
        left.set(wait_for(asyncio.sleep(0, value)))
        return getcurrent(), found, left.get()

    async def twice():
        return [await on_the_loop(work, value) for value in "ab"]

    (first, *one), (second, *other) = asyncio.run(twice())
    assert first is second
    assert (one, other) == ([None, "a"], [None, "b"])


def test_work_that_fails_or_is_cancelled_leaves_the_next_unharmed():
    async def run():
        with pytest.raises(ZeroDivisionError):
            await on_the_loop(lambda: wait_for(asyncio.sleep(0, 1)) / 0)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(on_the_loop(lambda: wait_for(asyncio.Future())), 0.01)
        return await asyncio.gather(*(on_the_loop(abs, -n) for n in range(3 * STEPS_A_TURN)))

    assert asyncio.run(run()) == list(range(3 * STEPS_A_TURN))


def test_a_crowd_leaves_the_loop_its_turns():
    done, seen = [], []

    async def run():
        crowd = asyncio.gather(*(on_the_loop(done.append, n) for n in range(5 * STEPS_A_TURN)))
        while not crowd.done():
            seen.append(len(done))
            await asyncio.sleep(0)

    asyncio.run(run())
    assert max(after - before for before, after in pairwise(seen)) == STEPS_A_TURN
