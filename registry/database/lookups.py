"""A read that runs on the event loop itself, since a thread would cost more than the query.

On PostgreSQL all who wait share one query, on a connection that never blocks. SQLite's readers
wait for no writer, so there each simply reads. Nothing is remembered between reads.
"""

import asyncio
import sqlite3
import struct
from collections.abc import Awaitable, Callable, Mapping

from django.db import OperationalError

from registry.database.lanes import Together, running_loop
from registry.database.links import LINK_SECONDS, Link, connect
from registry.database.statements import Row, Statement, thread_database

_BUSY_PAUSE = 0.01
_ARRAY_HEAD, _SIZE = struct.Struct(">iiIii"), struct.Struct(">i")
_OIDS = {"bytea": 17, "bigint": 20, "text": 25, "uuid": 2950}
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
        self._link = Link(
            f"SELECT found.* FROM unnest({arrays}) WITH ORDINALITY "  # noqa: S608
            f"AS asked ({', '.join(columns)}, place), "
            f"LATERAL ({query.format(asked='(SELECT 1) AS always')} LIMIT 1) AS found "
            "ORDER BY place"
        )
        self._oids = [_OIDS[type_] for type_ in self._types]
        self._together = Together(self._read_all, gathers=True)
        self._sqlite: sqlite3.Connection | None = None

    def __call__(self, values: Values) -> Awaitable[Row]:
        if self._sqlite and running_loop():
            return self._read_sqlite(self._sqlite, values)
        return self._together(values)

    def _plain(self, values: Values) -> list[object]:
        return [
            value if value is None else _PLAIN[type_](value)
            for type_, value in zip(self._types, values, strict=True)
        ]

    async def _read_sqlite(self, database: sqlite3.Connection, values: Values) -> Row:
        for _ in range(int(LINK_SECONDS / _BUSY_PAUSE)):
            try:
                found = database.execute(self._alone.sqlite_sql, self._plain(values))
                rows: list[Row] = found.fetchall()
            except sqlite3.Error as error:
                if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                    raise OperationalError(str(error)) from error
            else:
                return rows[0]
            await asyncio.sleep(_BUSY_PAUSE)
        raise TimeoutError

    async def _read_all(self, batch: list[Values]) -> list[Row]:
        if running_loop() is None:
            return [self._alone.read(*self._plain(values))[0] for values in batch]
        if thread_database().vendor == "postgresql":
            return await self._link.read(list(map(_array, self._oids, zip(*batch, strict=True))))
        database = self._sqlite or await asyncio.to_thread(connect)
        database.execute("PRAGMA busy_timeout = 0")
        self._sqlite = database
        return [await self._read_sqlite(database, values) for values in batch]


_PLAIN: dict[str, Callable[[bytes], object]] = {
    "bigint": int.from_bytes,
    "bytea": bytes,
    "text": bytes.decode,
    "uuid": bytes.hex,
}


def _array(oid: int, values: Values) -> bytes:
    """In PostgreSQL's binary form: one dimension, from 1, that may hold nulls."""
    items = [_NULL if value is None else _SIZE.pack(len(value)) + value for value in values]
    return _ARRAY_HEAD.pack(1, 1, oid, len(values), 1) + b"".join(items)
