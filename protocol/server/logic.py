"""Lets one statement of a rule decide a request, and also select rows in a database.

A rule reads a record's fields, and uses arithmetic, `&`, `|` and a `Logic`. It never uses `if`,
`and`, `or` or a comparison. Given columns for fields, and a `Logic` that builds SQL, it gives SQL.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

Number = TypeVar("Number")
Truth = TypeVar("Truth")


@dataclass(frozen=True, slots=True)
class Logic(Generic[Number, Truth]):
    less: Callable[[Any, Any], Truth]
    at_most: Callable[[Any, Any], Truth]
    same: Callable[[Any, Any], Truth]
    negate: Callable[[Truth], Truth]
    least: Callable[[Number, Number], Number]
    #: The second if the first holds, and otherwise the third.
    choose: Callable[[Truth, Number, Number], Number]
    #: The first, or the second if that is None.
    or_else: Callable[[Any, float], Number]


PLAIN: Logic[float, bool] = Logic(
    less=operator.lt,
    at_most=operator.le,
    same=operator.eq,
    negate=operator.not_,
    least=min,
    choose=lambda test, then, otherwise: then if test else otherwise,
    or_else=lambda value, default: default if value is None else value,
)
