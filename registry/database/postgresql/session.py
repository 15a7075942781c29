"""One statement's exchanges with PostgreSQL, on the event loop."""

import asyncio
from collections.abc import Callable

from psycopg import pq
from psycopg.adapt import Transformer
from psycopg.errors import error_from_result

from registry.database.postgresql.base import Connection
from registry.database.statements import Row

_NAME = b"quath_link"
_BINARY = int(pq.Format.BINARY)


class Session:
    """Through libpq itself: psycopg's asynchronous cursor costs more than the query."""

    def __init__(self, connection: Connection, sql: bytes) -> None:
        self.connection, self._sql = connection, sql
        self._loader = Transformer()
        self._needs_preparing = connection.is_direct

    async def ping(self) -> list[Row]:
        self.connection.pgconn.send_query(b"SELECT")
        await self._result()
        return []

    async def run(self, values: list[bytes]) -> list[Row]:
        pgconn, formats = self.connection.pgconn, [_BINARY] * len(values)
        if self._needs_preparing:
            pgconn.send_prepare(_NAME, self._sql)
            await self._result()
            self._needs_preparing = False
        if self.connection.is_direct:
            pgconn.send_query_prepared(_NAME, values, formats, _BINARY)
        else:
            pgconn.send_query_params(self._sql, values, None, formats, _BINARY)
        result = await self._result()
        self._loader.set_pgresult(result, set_loaders=self._loader.pgresult is None)
        return self._loader.load_rows(0, result.ntuples, tuple)

    async def _result(self) -> pq.abc.PGresult:
        """Only once the server is ready again, and so has committed."""
        pgconn, loop = self.connection.pgconn, asyncio.get_running_loop()
        while pgconn.flush():
            await self._until(loop.add_writer, loop.remove_writer)
        results = []
        while True:
            while pgconn.is_busy():
                await self._until(loop.add_reader, loop.remove_reader)
                pgconn.consume_input()
            if (result := pgconn.get_result()) is None:
                break
            if result.status not in (pq.ExecStatus.TUPLES_OK, pq.ExecStatus.COMMAND_OK):
                raise error_from_result(result)
            results.append(result)
        return results[0]

    async def _until(self, watch: Callable[..., object], unwatch: Callable[[int], object]) -> None:
        ready, socket = asyncio.get_running_loop().create_future(), self.connection.pgconn.socket
        watch(socket, lambda: None if ready.done() else ready.set_result(None))
        try:
            await ready
        finally:
            unwatch(socket)
