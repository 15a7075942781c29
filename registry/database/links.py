"""One statement on a PostgreSQL connection of its own, which the event loop never waits for."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from django.db import DEFAULT_DB_ALIAS, Error, connections
from psycopg import pq
from psycopg.adapt import Transformer
from psycopg.errors import error_from_result

from registry.database import patience
from registry.database.lanes import IDLE_SECONDS, running_loop
from registry.database.postgresql.base import Connection
from registry.database.statements import Row, Statement, thread_database

#: In all. A connection that is silent for `patience.BRIEF` is replaced within that time.
LINK_SECONDS = 10
_NAME = b"quath_link"
_BINARY = int(pq.Format.BINARY)


def connect() -> Any:
    """As Django would, with all its settings, but for the event loop alone. It blocks."""
    database = connections.create_connection(DEFAULT_DB_ALIAS)
    database.ensure_connection()
    return database.connection


class Link:
    """For one caller at a time, such as a `Together`. Parameters are in binary form."""

    def __init__(self, sql: str) -> None:
        self._sql, self._blocking = sql.encode(), Statement(sql)
        self._session: _Session | None = None
        self._last_used = 0.0

    async def read(self, values: list[bytes]) -> list[Row]:
        if self._session:
            with suppress(TimeoutError, Error):
                return await self._within(patience.BRIEF, values)
        return await self._within(LINK_SECONDS - patience.BRIEF, values)

    async def write(self, text: str) -> list[Row]:
        """It is never tried twice, so an idle connection must first show that it lives."""
        if running_loop() is None:
            return self._blocking.run(text)
        if self._session and time.monotonic() > self._last_used + IDLE_SECONDS:
            with suppress(TimeoutError, Error):
                await self._within(patience.BRIEF, None)
        return await self._within(LINK_SECONDS - patience.BRIEF, [text.encode()])

    async def _within(self, seconds: float, values: list[bytes] | None) -> list[Row]:
        async with asyncio.timeout(seconds):
            session = self._session or _Session(await asyncio.to_thread(connect), self._sql)
            self._session = None
            try:
                rows = await (session.ping() if values is None else session.run(values))
            except BaseException:
                asyncio.get_running_loop().run_in_executor(None, session.connection.abandon)
                with thread_database().wrap_database_errors:
                    raise
        self._session, self._last_used = session, time.monotonic()
        return rows


class _Session:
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
