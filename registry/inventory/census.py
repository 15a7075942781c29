"""Counting the fleet and its traffic for the dashboard, in one query each at any size."""

from collections import Counter
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

from django.db import connection
from django.db.models import BigIntegerField, Case, F, Q, Sum, Value, When
from django.db.models.functions import Cast, Floor
from django.utils import timezone

from protocol.server.records import DAY
from registry.events.writing import SUCCESS
from registry.inventory import conditions
from registry.models import Client, Tally, phases

DAYS_AHEAD = 90
DAYS_A_COLUMN = 5
DAYS_BACK = 30
# Room for a bit of each flag, and for any suite.
_BASE = 2 ** max(len(conditions.FLAGS), 8)
# A healthy device meets these, and mends them by itself.
_ROUTINE_REFUSALS = ("cycle_required", "wrong_time")


class Census(NamedTuple):
    #: By the key of a state or of a flag.
    conditions: Counter[str]
    #: Of those that are not deregistered.
    suites: Counter[int]
    #: Keys of active devices, by how many columns ahead they expire.
    expiring: Counter[int]


class Traffic(NamedTuple):
    days: list[date]
    stamps: Counter[date]
    routine_refusals: Counter[date]
    other_refusals: Counter[date]


def count_devices(now: datetime) -> Census:
    flags = conditions.flags_sql(now)
    states = conditions.states_sql(now)
    state = Case(*(When(test, then=place) for place, (_, test) in enumerate(states)))
    flag_bits = sum(
        Case(When(test, then=1 << place), default=0) for place, test in enumerate(flags.values())
    )
    ahead = Floor((phases.expiry() - now.timestamp()) / float(DAYS_A_COLUMN * DAY))
    census = Census(Counter(), Counter(), Counter())
    for (suite, place, bits, column), count in _count_by(F("suite"), state, flag_bits, ahead):
        key = states[place][0]
        census.conditions[key] += count
        census.conditions.update({flag: count for at, flag in enumerate(flags) if bits >> at & 1})
        if key != "deregistered":
            census.suites[suite] += count
        if key == "active":
            census.expiring[column] += count
    return census


def _count_by(*parts: Any) -> Iterator[tuple[list[int], int]]:
    """GROUP BY whole numbers, all but the last of them under `_BASE`.

    SQLite groups by sorting. It sorts one packed number in half the time that it takes over the
    rows behind it, and the inner LIMIT stops it from merging the two queries back into that.
    """
    # PostgreSQL would multiply in 32 bits.
    weights = (Cast(Value(_BASE**place), BigIntegerField()) for place in range(len(parts)))
    packed: Any = sum(part * weight for part, weight in zip(parts, weights, strict=True))
    rows = Client.objects.values(packed=Cast(packed, BigIntegerField()))[: 2**62]
    sql, parameters = rows.query.sql_with_params()
    with connection.cursor() as cursor:
        cursor.execute(f"SELECT packed, COUNT(*) FROM ({sql}) AS d GROUP BY packed", parameters)  # noqa: S608
        for number, count in cursor.fetchall():
            values = []
            for _ in parts[1:]:
                number, value = divmod(number, _BASE)
                values.append(value)
            yield [*values, number], count


def count_traffic(now: datetime) -> Traffic:
    today = timezone.localdate(now)
    days = [today - timedelta(days=back) for back in reversed(range(DAYS_BACK))]
    zone = timezone.get_current_timezone()
    since = datetime.combine(days[0], time(), zone)
    stamped = Q(outcome=SUCCESS, detail="stamp")
    routine = Q(outcome__in=_ROUTINE_REFUSALS)
    hours = (
        Tally.objects.filter(kind=Tally.Kind.EXCHANGE, start__gte=since)
        .values_list("start")
        .annotate(
            stamps=Sum("count", filter=stamped, default=0),
            routine=Sum("count", filter=routine, default=0),
            other=Sum("count", filter=~routine & ~Q(outcome=SUCCESS), default=0),
        )
    )
    traffic = Traffic(days, Counter(), Counter(), Counter())
    for start, *counts in hours:
        day = start.astimezone(zone).date()
        for counter, count in zip(traffic[1:], counts, strict=True):
            counter[day] += count
    return traffic
