"""A connection that misses its deadline is dropped, and Django then makes another.

TCP's own timers cannot do this: a relay or a firewall may go on acknowledging what it never
passes on.
"""

import sys
from contextlib import suppress
from typing import Any, TypeVar

import psycopg
from django.db.backends.postgresql import base
from psycopg.abc import PQGen
from psycopg.errors import _WaitTimeout

from registry.database import patience
from registry.database.postgresql import requirements

T = TypeVar("T")
_CANCEL_SECONDS = 1
# A pooler such as PgBouncer makes up the process ID that it announces, and its next statement may
# reach another backend, so nothing is set or prepared there. To compile a page's query takes
# longer than to run it.
_SET_UP_IF_DIRECT = """
    SELECT set_config('plan_cache_mode', 'force_generic_plan', FALSE),
           set_config('jit', 'off', FALSE),
           set_config('idle_in_transaction_session_timeout', %s, FALSE)
    WHERE pg_backend_pid() = %s
"""


class Connection(psycopg.Connection[Any]):
    def wait(self, gen: PQGen[T], interval: float = 0.1, timeout: float | None = None) -> T:
        seconds = timeout or patience.seconds()
        try:
            return super().wait(gen, interval, seconds)
        except _WaitTimeout:
            self.abandon()
            raise psycopg.OperationalError(
                f"the database has not answered in {seconds:g} seconds"
            ) from None

    def abandon(self) -> None:
        """Closing alone would leave a backend that waits for a lock to go on waiting."""
        with suppress(psycopg.Error):
            self.cancel_safe(timeout=_CANCEL_SECONDS)
        self.close()

    @property
    def is_direct(self) -> bool:
        return self.prepare_threshold is not None


class _Driver:
    connect = Connection.connect

    def __getattr__(self, name: str) -> Any:
        return getattr(psycopg, name)


class DatabaseWrapper(base.DatabaseWrapper):
    Database: Any = _Driver()

    def init_connection_state(self) -> None:
        with self.wrap_database_errors, patience.briefly():
            super().init_connection_state()
            # The backend of a dropped connection may never hear of it, and would keep its locks.
            limit, pid = f"{patience.in_transaction():.0f}s", self.connection.info.backend_pid
            both = f"{_SET_UP_IF_DIRECT}; {requirements.SET_UP}"
            cursor = psycopg.ClientCursor(self.connection)
            is_direct = cursor.execute(both, [limit, pid, pid]).fetchone()
        # So high that only a statement that asks for it is prepared.
        self.connection.prepare_threshold = sys.maxsize if is_direct else None

    def is_usable(self) -> bool:
        with patience.briefly():
            return super().is_usable()
