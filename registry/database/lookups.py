"""A read that runs on the event loop itself, since a thread would cost more than the query.

On PostgreSQL all who wait share one query, on a connection that never blocks. SQLite's readers
wait for no writer, so there each simply reads. Nothing is remembered between reads.
"""

import asyncio
import sqlite3
import struct
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import psycopg
from django.db import DEFAULT_DB_ALIAS, OperationalError, connections
from psycopg import pq
from psycopg.adapt import Transformer
from psycopg.errors import error_from_result

from registry.database import patience
from registry.database.lanes import Together, running_loop
from registry.database.postgresql.base import Connection
from registry.database.statements import Row, Statement

#: In all. A connection that is silent for `patience.BRIEF` is replaced, and the read tried again.
LOOKUP_SECONDS = 10
_BUSY_PAUSE = 0.01
_NAME = b"quath_lookup"
_BINARY = int(pq.Format.BINARY)
_ARRAY_HEAD, _SIZE = struct.Struct(">iiIii"), struct.Struct(">i")
_NULL = _SIZE.pack(-1)

Values = tuple[bytes | None, ...]


class Lookup:
    """A query that finds exactly one row, from the named columns of `asked`.

    `columns` gives each one's type. A value is None or bytes: a text's UTF-8, a UUID's 16, or a
    bigint's 8.
    """

    def __init__(self, columns: Mapping[str, str], query: str) -> None:
        self._types = list(columns.values())
        numbered = list(enumerate(columns.items(), 1))
        one = ", ".join(f"${at}::{type_} AS {name}" for at, (name, type_) in numbered)
        self._alone = Statement(query.format(asked=f"(SELECT {one}) AS asked"))
        arrays = ", ".join(f"${at}::{type_}[]" for at, (_, type_) in numbered)
        # LIMIT keeps the planner to index lookups, where it might hash a whole table.
        self._shared_sql = (
            f"SELECT found.* FROM unnest({arrays}) WITH ORDINALITY "  # noqa: S608
            f"AS asked ({', '.join(columns)}, place), "
            f"LATERAL ({query.format(asked='(SELECT 1) AS always')} LIMIT 1) AS found "
            "ORDER BY place"
        ).encode()
        self._together = Together(self._read_all)
        self._link: Any = None

    def __call__(self, values: Values) -> Awaitable[Row]:
        if running_loop() is None:
            return self._read_blocking(values)
        if isinstance(self._link, sqlite3.Connection):
            return self._read_sqlite(values)
        return self._together(values)

    async def _read_blocking(self, values: Values) -> Row:
        return self._alone.read(*self._plain(values))[0]

    def _plain(self, values: Values) -> list[object]:
        return [
            value if value is None else _PLAIN[type_](value)
            for type_, value in zip(self._types, values, strict=True)
        ]

    async def _read_sqlite(self, values: Values) -> Row:
        for _ in range(int(LOOKUP_SECONDS / _BUSY_PAUSE)):
            try:
                row: Row = self._link.execute(
                    self._alone.sqlite_sql, self._plain(values)
                ).fetchall()[0]
            except sqlite3.Error as error:
                if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                    raise OperationalError(str(error)) from error
            else:
                return row
            await asyncio.sleep(_BUSY_PAUSE)
        raise TimeoutError

    async def _read_all(self, batch: list[Values]) -> list[Row]:
        if self._link:
            try:
                return await self._read_within(patience.BRIEF, batch)
            except (TimeoutError, OperationalError):
                pass
        return await self._read_within(LOOKUP_SECONDS - patience.BRIEF, batch)

    async def _read_within(self, seconds: float, batch: list[Values]) -> list[Row]:
        async with asyncio.timeout(seconds):
            self._link = self._link or await asyncio.to_thread(self._connect)
            if isinstance(self._link, sqlite3.Connection):
                return [await self._read_sqlite(values) for values in batch]
            try:
                rows: list[Row] = await self._link.read(batch)
            except BaseException as error:
                asyncio.get_running_loop().run_in_executor(None, self._link.connection.abandon)
                self._link = None
                if isinstance(error, psycopg.Error):
                    raise OperationalError(str(error)) from error
                raise
            return rows

    def _connect(self) -> Any:
        """As Django would, with all its settings, but for the event loop alone."""
        database = connections.create_connection(DEFAULT_DB_ALIAS)
        database.ensure_connection()
        with database.wrap_database_errors:
            if database.vendor == "postgresql":
                return _PostgresLink(database.connection, self._shared_sql, self._types)
            database.connection.execute("PRAGMA busy_timeout = 0")
        return database.connection


_PLAIN: dict[str, Callable[[bytes], object]] = {
    "bigint": int.from_bytes,
    "bytea": bytes,
    "text": bytes.decode,
    "uuid": bytes.hex,
}


class _PostgresLink:
    """Through libpq itself: psycopg's asynchronous cursor costs more than the query."""

    def __init__(self, connection: Connection, sql: bytes, types: list[str]) -> None:
        self.connection, self._sql = connection, sql
        self._oids = [connection.adapters.types[type_].oid for type_ in types]
        self._formats = [_BINARY] * len(types)
        self._loader = Transformer()
        self._needs_preparing = connection.is_direct

    async def read(self, batch: list[Values]) -> list[Row]:
        pgconn = self.connection.pgconn
        if self._needs_preparing:
            pgconn.send_prepare(_NAME, self._sql)
            await self._result()
            self._needs_preparing = False
        arrays = list(map(_array, self._oids, zip(*batch, strict=True)))
        if self.connection.is_direct:
            pgconn.send_query_prepared(_NAME, arrays, self._formats, _BINARY)
        else:
            pgconn.send_query_params(self._sql, arrays, None, self._formats, _BINARY)
        result = await self._result()
        self._loader.set_pgresult(result, set_loaders=self._loader.pgresult is None)
        return self._loader.load_rows(0, result.ntuples, tuple)

    async def _result(self) -> pq.abc.PGresult:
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


def _array(oid: int, values: Values) -> bytes:
    """In PostgreSQL's binary form: one dimension, from 1, that may hold nulls."""
    items = [_NULL if value is None else _SIZE.pack(len(value)) + value for value in values]
    return _ARRAY_HEAD.pack(1, 1, oid, len(values), 1) + b"".join(items)
