"""The API on an event loop and its threads, as `quath serve` runs it, but in this process."""

import asyncio
import gc
import threading
from concurrent.futures import wait

import pytest


class Loop:
    def __init__(self, loop):
        self._loop = loop

    def send(self, requests):
        """Each is the head of a POST and its body. Returns a future for each reply."""
        from registry.api.application import answer

        heads = [({"REQUEST_METHOD": "POST"} | head, body) for head, body in requests]
        return [asyncio.run_coroutine_threadsafe(answer(*one), self._loop) for one in heads]


@pytest.fixture
def loop(transactional_db, installed):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield Loop(loop)
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()
    _disconnect()


def _disconnect():
    """Or the test database could not be dropped."""
    from django.db import connection

    from registry.database.lanes import Lane
    from registry.database.links import Link
    from registry.database.lookups import Lookup

    for thing in gc.get_objects():
        if type(thing) is Lookup and thing._sqlite:
            thing._sqlite.close()
            thing._sqlite = None
        elif type(thing) is Link and thing._session:
            thing._session.connection.close()
            thing._session = None
        elif type(thing) is Lane and (count := len(thing._executor._threads)):
            barrier = threading.Barrier(count)

            def close(barrier=barrier):
                connection.close()
                barrier.wait(60)

            wait([thing._executor.submit(close) for _ in range(count)])
