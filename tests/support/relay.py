"""A TCP relay that can go silent on the connections that it has, while new ones work."""

import asyncio
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit


class Relay:
    def __init__(self, target):
        self._target, self._cuts, self._writers = target, 0, []

    def cut(self):
        self._cuts += 1

    async def join(self, reader, writer):
        cuts = self._cuts
        far_reader, far_writer = await asyncio.open_connection(*self._target)
        self._writers += [writer, far_writer]

        async def copy(source, sink):
            with suppress(OSError):
                while data := await source.read(65536):
                    if cuts == self._cuts:
                        sink.write(data)
            if cuts == self._cuts:
                sink.close()

        with suppress(asyncio.CancelledError):
            await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))


@contextmanager
def relaying(url):
    """The relay's `url` is that one, by way of it."""
    parts = urlsplit(url)
    relay, ready = Relay((parts.hostname, parts.port or 5432)), threading.Event()
    loop, stop = asyncio.new_event_loop(), asyncio.Event()

    async def serve():
        async with await asyncio.start_server(relay.join, "127.0.0.1", 0) as server:
            user, at, _ = parts.netloc.rpartition("@")
            port = server.sockets[0].getsockname()[1]
            relay.url = parts._replace(netloc=f"{user}{at}127.0.0.1:{port}").geturl()
            ready.set()
            await stop.wait()
            for writer in relay._writers:
                writer.close()

    def run():
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(serve())

    thread = threading.Thread(target=run)
    thread.start()
    ready.wait(60)
    try:
        yield relay
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
