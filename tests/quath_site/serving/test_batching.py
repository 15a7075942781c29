import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from quath_site.serving.batching import Batcher

pytestmark = pytest.mark.once


def run(work, scenario, seconds=60):
    """In a thread of its own, as a browser test may have left an event loop in this one."""
    with ThreadPoolExecutor(3) as threads:
        return threads.submit(asyncio.run, scenario(Batcher(work, threads, 4, seconds))).result(60)


def test_items_that_wait_together_share_a_batch_up_to_the_limit():
    batches = []

    def double(items):
        batches.append(items)
        return [2 * item for item in items]

    async def scenario(batcher):
        return await asyncio.gather(*map(batcher.submit, range(6)))

    assert run(double, scenario) == [0, 2, 4, 6, 8, 10]
    assert sorted(batches) == [[0, 1, 2, 3], [4, 5]]


def test_a_stuck_batch_does_not_hold_up_later_items():
    released = threading.Event()

    async def scenario(batcher):
        stuck = batcher.submit("stuck")
        await asyncio.sleep(0)
        later = await batcher.submit("later")
        released.set()
        return later, await stuck

    def work(items):
        return [item if item == "later" else released.wait(30) for item in items]

    assert run(work, scenario) == ("later", True)


def test_a_failure_reaches_its_own_batch_only():
    async def scenario(batcher):
        with pytest.raises(ZeroDivisionError):
            await batcher.submit(0)
        return await batcher.submit(2)

    assert run(lambda items: [1 / item for item in items], scenario) == 0.5


def test_a_batch_that_never_ends_times_out():
    released = threading.Event()

    async def scenario(batcher):
        with pytest.raises(TimeoutError):
            await batcher.submit("stuck")
        released.set()
        return True

    assert run(lambda items: [released.wait(30)], scenario, seconds=0.05)
