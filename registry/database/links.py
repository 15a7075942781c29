"""One statement on a PostgreSQL connection of its own, which the event loop never waits for."""

import asyncio
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from django.db import DEFAULT_DB_ALIAS, Error, connections

from registry.database import patience
from registry.database.lanes import IDLE_SECONDS, running_loop
from registry.database.statements import Row, Statement, thread_database

if TYPE_CHECKING:
    from registry.database.postgresql.session import Session

#: In all. A connection that is silent for `patience.BRIEF` is replaced within that time.
LINK_SECONDS = 10


def connect() -> Any:
    """As Django would, with all its settings, but for the event loop alone. It blocks."""
    database = connections.create_connection(DEFAULT_DB_ALIAS)
    database.ensure_connection()
    return database.connection


class Link:
    """For one caller at a time, such as a `Together`. Parameters are in binary form."""

    def __init__(self, sql: str) -> None:
        self._sql, self._blocking = sql.encode(), Statement(sql)
        self._session: Session | None = None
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
            session = self._session or await asyncio.to_thread(self._new_session)
            self._session = None
            try:
                rows = await (session.ping() if values is None else session.run(values))
            except BaseException:
                asyncio.get_running_loop().run_in_executor(None, session.connection.abandon)
                with thread_database().wrap_database_errors:
                    raise
        self._session, self._last_used = session, time.monotonic()
        return rows

    def _new_session(self) -> "Session":
        # Only now, since psycopg takes a sixth of a command's start, and SQLite has no use for it.
        from registry.database.postgresql.session import Session

        return Session(connect(), self._sql)
