"""Prepared statements on PostgreSQL, through libpq itself: a cursor costs more than the query."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import psycopg
from psycopg import abc, pq
from psycopg.adapt import Transformer
from psycopg.errors import error_from_result

_TEXT, _BINARY = int(pq.Format.TEXT), int(pq.Format.BINARY)
_GOOD = (pq.ExecStatus.TUPLES_OK, pq.ExecStatus.COMMAND_OK)


class _Prepared(NamedTuple):
    #: None behind a pooler, where the next statement may reach another backend.
    name: bytes | None
    formats: list[int]
    loader: abc.Transformer


_prepared: WeakKeyDictionary[psycopg.Connection[Any], dict[str, _Prepared]] = WeakKeyDictionary()


def run_prepared(
    connection: psycopg.Connection[Any], sql: str, parameters: Sequence[object]
) -> list[tuple[Any, ...]]:
    """One round trip, in autocommit. Every `$n` in the SQL must carry a `::type`."""
    try:
        name, formats, loader = _prepared[connection][sql]
    except KeyError:
        name, formats, loader = _prepare(connection, sql)
    values: Any = [
        value if value is None or binary else str(value).encode()
        for value, binary in zip(parameters, formats, strict=True)
    ]
    if name:
        result = connection.pgconn.exec_prepared(name, values, formats, _BINARY)
    else:
        result = connection.pgconn.exec_params(sql.encode(), values, None, formats, _BINARY)
    loader.set_pgresult(_checked(result), set_loaders=loader.pgresult is None)
    return loader.load_rows(0, result.ntuples, tuple)


def _prepare(connection: psycopg.Connection[Any], sql: str) -> _Prepared:
    known = _prepared.setdefault(connection, {})
    name = None if _is_pooled(connection) else b"quath_%d" % len(known)
    if name:
        # Only these statements are prepared, and planning one costs more than running it.
        connection.execute("SET plan_cache_mode = force_generic_plan")
        _checked(connection.pgconn.prepare(name, sql.encode()))
    types = {int(number): type_ for number, type_ in re.findall(r"\$(\d+)::(\w+)", sql)}
    formats = [_BINARY if types[number] == "bytea" else _TEXT for number in sorted(types)]
    # A loader that knew its connection would keep it alive. Without one it reads UTF-8.
    known[sql] = _Prepared(name, formats, Transformer())
    return known[sql]


def _is_pooled(connection: psycopg.Connection[Any]) -> bool:
    """A pooler such as PgBouncer makes up the process ID that it announces."""
    row = connection.execute("SELECT pg_backend_pid()").fetchone()
    return row != (connection.info.backend_pid,)


def _checked(result: pq.abc.PGresult) -> pq.abc.PGresult:
    if result.status in _GOOD:
        return result
    error = error_from_result(result)
    # An error with no SQLSTATE is libpq's own: the connection has failed.
    raise error if error.sqlstate else psycopg.OperationalError(str(error))
