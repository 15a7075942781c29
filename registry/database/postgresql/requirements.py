"""The settings of PostgreSQL that Quath depends on, and that a server may have otherwise."""

import logging
from contextlib import suppress

from django.db import OperationalError, connection, transaction

from registry.errors import OperationError

#: For each: the value to set, and a pattern of the values that will do.
_REQUIRED = {
    # An answer promises that its change survives a power cut.
    "synchronous_commit": ("on", "^(?!off)"),
    # A statement that waited for a lock must see what its holder wrote.
    "default_transaction_isolation": ("read committed", "^read"),
    # Times are compared as floats, so they must come back whole.
    "extra_float_digits": ("1", "^[1-3]"),
    # psycopg reads no other styles.
    "DateStyle": ("ISO", "^ISO"),
    "IntervalStyle": ("postgres", "^postgres$"),
    "standard_conforming_strings": ("on", "^on$"),
}
_ROWS = ", ".join(f"('{name}', '{value}', '{good}')" for name, (value, good) in _REQUIRED.items())
_TABLE = f"(VALUES {_ROWS}) AS required (name, value, good), current_setting(name) AS present"
# Good values are set too, so that reloading the server's configuration cannot take them away.
# PgBouncer, known by the process ID that it makes up, carries only two from backend to backend.
SET_UP = f"""
    SELECT set_config(name, CASE WHEN present ~ good THEN present ELSE value END, false)
    FROM {_TABLE}
    WHERE pg_backend_pid() = %s OR name IN ('DateStyle', 'standard_conforming_strings')
"""  # noqa: S608
_WRONG = f"SELECT name FROM {_TABLE} WHERE present !~ good"  # noqa: S608
# Nothing happens on a backend that is already right, since then another node has done this.
_END_IDLE_BACKENDS = f"""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE usename = session_user AND datname = current_database() AND EXISTS ({_WRONG})
        AND (state = 'idle' OR pid = pg_backend_pid())
    ORDER BY pid = pg_backend_pid()
"""  # noqa: S608
_START_UP_LOCK = int.from_bytes(b"quath")
_TRIES = 4

logger = logging.getLogger(__name__)


def setting(name: str) -> str:
    return _column("SELECT current_setting(%s)", name)[0]


def take_start_up_turn() -> None:
    """Held by a transaction and not by the session, so that it also works through PgBouncer."""
    # Limits that suit requests would cut short a migration, or the wait for another node's.
    for limit in ("statement_timeout", "lock_timeout", "idle_in_transaction_session_timeout"):
        _column("SELECT set_config(%s, '0', true)", limit)
    _column("SELECT pg_advisory_xact_lock(%s)", _START_UP_LOCK)


def require_unicode() -> None:
    """SQL_ASCII stores any bytes, so it loses nothing."""
    if (encoding := setting("server_encoding")) not in ("UTF8", "SQL_ASCII"):
        raise OperationError(
            f"The database's encoding is {encoding}, and Quath needs UTF8. Make it with "
            "`createdb --encoding UTF8 --template template0 --locale C.UTF-8 NAME`."
        )


def require_settings() -> None:
    """A pooler keeps no session's settings, so there they become the role's, in this database."""
    wrong = _column(_WRONG)
    for _ in range(_TRIES if wrong else 0):
        # The backend that answers us is ended too.
        with suppress(OperationalError):
            if not (wrong := _column(_WRONG)):
                return
            _set_for_role(wrong)
            # Only a new backend takes the role's settings.
            _column(_END_IDLE_BACKENDS)
        connection.close()
    if wrong:
        needed = " and ".join(f"{name} = '{_REQUIRED[name][0]}'" for name in wrong)
        raise OperationError(
            f"Quath needs {needed} in PostgreSQL, and cannot set that through this pooler. "
            "Set it for the role or the database, and reconnect the pooler."
        )


def _set_for_role(names: list[str]) -> None:
    database = _column("SELECT quote_ident(current_database())")[0]
    with transaction.atomic(), connection.cursor() as cursor:
        take_start_up_turn()
        for name in names:
            change = f"SET {name} = '{_REQUIRED[name][0]}'"
            cursor.execute(f"ALTER ROLE SESSION_USER IN DATABASE {database} {change}")
    logger.warning("Changed %s for Quath's role in its database.", " and ".join(names))


def _column(sql: str, *parameters: str | int) -> list[str]:
    with connection.cursor() as cursor:
        cursor.execute(sql, parameters or None)
        return [value for (value,) in cursor.fetchall()]
