"""Hand-written SQL for the busiest paths, where the ORM would cost more than the cryptography."""

import re
from collections.abc import Sequence
from typing import Any

import psycopg
from django.db import DEFAULT_DB_ALIAS, InterfaceError, OperationalError, connections

Row = tuple[Any, ...]


class Statement:
    """SQL with `$1` parameters that both databases run, on the thread's Django connection."""

    def __init__(self, sql: str) -> None:
        self._sql = sql
        self._sqlite_sql = re.sub(r"\$(\d+)(::\w+)?", r"?\1", sql)

    def read(self, *parameters: object) -> Row | None:
        """The first row. A connection that died while idle is replaced, unseen by the caller."""
        try:
            return self.run(*parameters)
        except (InterfaceError, OperationalError):
            database = connections[DEFAULT_DB_ALIAS]
            if database.in_atomic_block or database.connection is None:
                raise
            database.close()
            return self.run(*parameters)

    def run(self, *parameters: object) -> Row | None:
        """The first row of a statement that must not be tried twice."""
        database = connections[DEFAULT_DB_ALIAS]
        if database.connection is None:
            database.ensure_connection()
        with database.wrap_database_errors:
            if database.vendor == "postgresql":
                return self._run_on_postgresql(database.connection, parameters)
            rows = database.connection.execute(self._sqlite_sql, parameters).fetchall()
            return rows[0] if rows else None

    def _run_on_postgresql(self, raw: Any, parameters: Sequence[object]) -> Row | None:
        cursor = psycopg.RawCursor(raw)
        row: Row | None = cursor.execute(self._sql, parameters, binary=True).fetchone()
        return row
