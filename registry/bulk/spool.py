"""Holding a batch's writes on disk until its commit, which is then short and needs little memory.

Each device's event carries a signed message, so 10,000 devices come to about 200 MB. None of it is
secret, and the system removes it when the process ends, however that happens.
"""

import os
import pickle
import tempfile
import threading
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

from django.db import DatabaseError, connection

from registry.database.statements import sqlite_pragma
from registry.store.writes import Write

#: Room for the indexes that random IDs enter, so that no page is written twice.
_CACHE_KIB = 16_000


class Spool:
    """Statements run in the order in which each was first added, with all of their rows."""

    def __init__(self) -> None:
        self._files: dict[str, IO[bytes]] = defaultdict(tempfile.TemporaryFile)

    def add(self, writes: Iterable[Write], item: int = 0) -> None:
        """`item` is a number by which these can be left out later."""
        for sql, rows in writes:
            pickle.dump((item, rows), self._files[sql])

    def execute(self, left_out: Collection[int] = ()) -> None:
        """Call it inside a transaction."""
        with connection.cursor() as cursor:
            for sql, file in self._files.items():
                cursor.executemany(sql, _rows_in(file, left_out))  # type: ignore[arg-type]

    def close(self) -> None:
        for file in self._files.values():
            with suppress(OSError):
                file.close()


def _rows_in(file: IO[bytes], left_out: Collection[int]) -> Iterator[Any]:
    file.seek(0)
    with suppress(EOFError):
        while True:
            item, rows = pickle.load(file)  # noqa: S301 (our own file, which has no name)
            if item not in left_out:
                yield from rows


class SqliteSpool(Spool):
    """Every stamp waits for this commit, so no row passes through Python while it lasts.

    A statement's rows wait in a temporary table, whose trigger runs the statement for each row
    that a DELETE visits. INSERT…SELECT would first copy them all, since events have a trigger.
    """

    def __init__(self) -> None:
        self._tables: dict[str, str] = {}
        # With small pages, reading the rows back takes 50,000 system calls under the lock.
        for setting in ("page_size = 65536", "cache_size = 32"):
            connection.cursor().execute(f"PRAGMA temp.{setting}")

    def add(self, writes: Iterable[Write], item: int = 0) -> None:
        with connection.cursor() as cursor:
            for sql, rows in writes:
                table = self._tables.get(sql) or self._make_table(sql)
                adding = f"INSERT INTO {table} VALUES (%s{', %s' * sql.count('%s')})"  # noqa: S608
                cursor.executemany(adding, [(item, *row) for row in rows])

    def _make_table(self, sql: str) -> str:
        table = self._tables[sql] = f"spool_{uuid4().hex}"
        columns = [f"c{number}" for number in range(sql.count("%s"))]
        with connection.cursor() as cursor:
            cursor.execute(f"CREATE TEMP TABLE {table} (item, {', '.join(columns)})")
            cursor.execute(
                f"CREATE TEMP TRIGGER run_{table} BEFORE DELETE ON {table} BEGIN "
                f"{sql % tuple(f'OLD.{column}' for column in columns)}; SELECT RAISE(IGNORE); END"
            )
        return table

    def execute(self, left_out: Collection[int] = ()) -> None:
        items = ", ".join(map(str, left_out))
        with connection.cursor() as cursor, sqlite_pragma("cache_size", -_CACHE_KIB), _syncing():
            for table in self._tables.values():
                cursor.execute(f"DELETE FROM {table} WHERE item NOT IN ({items})")  # noqa: S608

    def close(self) -> None:
        """Only closing the connection gives the disk space back."""
        if not connection.in_atomic_block:
            with suppress(DatabaseError):
                connection.close()


@contextmanager
def _syncing() -> Iterator[None]:
    """Has the disk take SQLite's log as it is written, which leaves the commit less to do."""
    done, log = threading.Event(), Path(f"{connection.settings_dict['NAME']}-wal")

    def sync() -> None:
        # The commit syncs for itself, and meets any error again. SQLite keeps no lock on this file.
        with suppress(OSError), log.open("rb") as file:
            while not done.wait(0.05):
                os.fsync(file)

    threading.Thread(target=sync, name="syncing", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def new_spool() -> closing[Spool]:
    return closing(SqliteSpool() if connection.vendor == "sqlite" else Spool())
