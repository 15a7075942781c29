import asyncio
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from quath_site.serving.streaming import INTERRUPTED, stream

pytestmark = pytest.mark.once


def received(chunks):
    sent = []

    async def send_bytes(chunk):
        sent.append(chunk)

    async def serve():
        transport, loop = SimpleNamespace(send_bytes=send_bytes), asyncio.get_running_loop()
        await asyncio.to_thread(stream, chunks, transport, loop)

    with ThreadPoolExecutor(1) as thread:
        thread.submit(asyncio.run, serve()).result(60)
    return sent


def test_a_download_that_fails_halfway_says_so_at_its_end():
    def failing():
        yield b"row"
        raise OSError

    assert received(iter([b"row", b"row"])) == [b"row", b"row"]
    assert received(failing()) == [b"row", INTERRUPTED]
