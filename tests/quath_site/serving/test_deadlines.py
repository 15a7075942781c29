import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest

from quath_site.serving.deadlines import Deadlines

pytestmark = pytest.mark.once


def test_only_the_work_that_overruns_is_stopped_and_its_task_goes_on():
    deadlines = Deadlines(tick=0.01)

    async def overrun():
        with pytest.raises(TimeoutError):
            await deadlines.within(0.02, asyncio.Event().wait())
        return await deadlines.within(60, asyncio.sleep(0.05, "went on"))

    async def scenario():
        return await asyncio.gather(overrun(), deadlines.within(60, asyncio.sleep(0.1, "done")))

    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(asyncio.run, scenario()).result(60) == ["went on", "done"]
