"""Noticing, without a round trip, that PostgreSQL has closed an idle connection."""

import select

from registry.database.statements import thread_database


def drop_if_closed() -> None:
    """Otherwise each thread would fail one request after the database restarts."""
    connection = thread_database()
    raw = connection.connection
    if raw is None or connection.vendor != "postgresql" or connection.in_atomic_block:
        return
    if not raw.closed:
        # All that a server sends unasked is its farewell.
        poller = select.poll()
        poller.register(raw.fileno(), select.POLLIN)
        if not poller.poll(0):
            return
    connection.close()
