"""Letting requests that wait together share their trips to the database.

A request is a generator. Where it needs the database it yields a function and its own parameters,
and that function is then called once, with the parameters of all who ask for it. Nothing is
cached: every query starts after the last request that it serves has arrived.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from functools import cache
from typing import Any, TypeVar

from registry.database.statements import Row, Statement, thread_database

T = TypeVar("T")

#: Gives one result for each set of parameters, in order.
Shared = Callable[[list[Row]], Sequence[Any]]
Sharing = Generator[tuple[Shared, Row], Any, T]

#: Each size up to this is a prepared statement of its own.
MAX_TOGETHER = 16
_PARAMETER = re.compile(r"\$(\d+)::(\w+)")


def run_together(requests: Sequence[Sharing[T]]) -> list[T | Exception]:
    """Each request's result, or the exception that ended it."""
    outcomes: list[Any] = [None] * len(requests)
    inputs: list[tuple[int, Any]] = [(index, None) for index in range(len(requests))]
    while inputs:
        asked: dict[Shared, dict[int, Row]] = defaultdict(dict)
        for index, result in inputs:
            try:
                shared, parameters = requests[index].send(result)
                asked[shared][index] = parameters
            except StopIteration as done:
                outcomes[index] = done.value
            except Exception as error:
                outcomes[index] = error
        inputs = []
        for shared, askers in asked.items():
            try:
                inputs += list(zip(askers, shared(list(askers.values())), strict=True))
            except Exception as error:
                for index in askers:
                    outcomes[index] = error
    return outcomes


def run_alone(request: Sharing[T]) -> T:
    (outcome,) = run_together([request])
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def as_table(sql: str, count: int) -> tuple[str, str]:
    """A table `asked` of `count` sets of the SQL's parameters, and the SQL rewritten to read it.

    Its columns are `place`, from 0, and then `p1`, `p2` and so on.
    """
    types = dict(sorted((int(number), type_) for number, type_ in _PARAMETER.findall(sql)))
    rows = (
        [str(place), *(f"${place * len(types) + at}::{type_}" for at, type_ in types.items())]
        for place in range(count)
    )
    values = ", ".join(f"({', '.join(row)})" for row in rows)
    columns = ", ".join(f"p{number}" for number in types)
    return f"asked (place, {columns}) AS (VALUES {values})", _PARAMETER.sub(r"asked.p\1", sql)


def flattened(sets: list[Row]) -> list[object]:
    return [value for parameters in sets for value in parameters]


def shared_read(sql: str) -> Shared:
    """For a query that finds one row or none. A result may have a further column at its end."""
    alone = Statement(sql)

    @cache
    def together(count: int) -> Statement:
        asked, query = as_table(sql, count)
        # LIMIT keeps the planner to index lookups, where it might hash a whole table.
        return Statement(
            f"WITH {asked} SELECT found.*, place FROM asked, LATERAL ({query} LIMIT 1) AS found"  # noqa: S608
        )

    def read(sets: list[Row]) -> list[Row | None]:
        if len(sets) == 1 or thread_database().vendor != "postgresql":
            return [next(iter(alone.read(*parameters)), None) for parameters in sets]
        by_place = {row[-1]: row for row in together(len(sets)).read(*flattened(sets))}
        return [by_place.get(place) for place in range(len(sets))]

    return read
