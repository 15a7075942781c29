"""`__in` with more values than SQLite takes parameters: 32,766, or 999 before 3.32."""

import json
import re
import sqlite3
from typing import Any

from django.db.models.lookups import In

_LIST = re.compile(r" IN \(%s(?:, %s)*\)$")
#: One statement can hold several lists, beside its other parameters.
_SHARE = 4


def install() -> None:
    In.as_sqlite = _as_sqlite  # type: ignore[attr-defined]


def _as_sqlite(lookup: Any, compiler: Any, connection: Any) -> tuple[str, Any]:
    """A long list of texts or whole numbers goes as one JSON array."""
    sql, parameters = lookup.as_sql(compiler, connection)
    if len(parameters) <= 999 // _SHARE or not (found := _LIST.search(sql)):
        return sql, parameters
    connection.ensure_connection()
    most = connection.connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // _SHARE
    count = found[0].count("%s")
    others, values = parameters[:-count], parameters[-count:]
    if count <= most or not all(isinstance(value, str | int) for value in values):
        return sql, parameters
    sql = f"{sql[: found.start()]} IN (SELECT value FROM json_each(%s))"  # noqa: S608
    return sql, (*others, json.dumps(values, ensure_ascii=False))
