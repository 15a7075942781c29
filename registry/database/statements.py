"""Hand-written SQL for the busiest paths, where the ORM would cost more than the cryptography."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.db import DEFAULT_DB_ALIAS, InterfaceError, OperationalError, connections
from django.db.backends.base.base import BaseDatabaseWrapper

Row = tuple[Any, ...]


_threads = threading.local()


def thread_database() -> BaseDatabaseWrapper:
    """`django.db.connection`, without the several lookups that each use of that costs."""
    try:
        database: BaseDatabaseWrapper = _threads.database
    except AttributeError:
        database = _threads.database = connections[DEFAULT_DB_ALIAS]
    return database


@contextmanager
def sqlite_pragma(name: str, value: int) -> Iterator[None]:
    """For the length of a `with`. It does nothing on PostgreSQL."""
    if thread_database().vendor != "sqlite":
        yield
        return
    with thread_database().cursor() as cursor:
        (usual,) = cursor.execute(f"PRAGMA {name}").fetchone()
        cursor.execute(f"PRAGMA {name} = {value}")
        try:
            yield
        finally:
            cursor.execute(f"PRAGMA {name} = {usual}")


class Statement:
    """SQL with `$1::type` parameters that both databases run, on the thread's Django connection."""

    def __init__(self, sql: str) -> None:
        self._sql = sql
        self.sqlite_sql = re.sub(r"\$(\d+)::\w+", r"?\1", sql)

    def read(self, *parameters: object) -> list[Row]:
        """A connection that died while idle is replaced, unseen by the caller."""
        try:
            return self.run(*parameters)
        except (InterfaceError, OperationalError):
            database = thread_database()
            if database.in_atomic_block or database.connection is None:
                raise
            database.close()
            return self.run(*parameters)

    def run(self, *parameters: object) -> list[Row]:
        """For a statement that must not be tried twice."""
        with thread_database().wrap_database_errors:
            rows: list[Row] = self._execute(parameters).fetchall()
        return rows

    def change(self, *parameters: object) -> int:
        """How many rows it changed. RETURNING needs a newer SQLite than Django does."""
        with thread_database().wrap_database_errors:
            count: int = self._execute(parameters).rowcount
        return count

    def _execute(self, parameters: Row) -> Any:
        database = thread_database()
        if database.connection is None:
            database.ensure_connection()
        if database.vendor == "sqlite":
            return database.connection.execute(self.sqlite_sql, parameters)
        cursor = database.Database.RawCursor(database.connection)  # type: ignore[attr-defined]
        return cursor.execute(self._sql, parameters, prepare=True, binary=True)
