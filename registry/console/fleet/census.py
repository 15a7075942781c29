"""Counting the fleet and its traffic for the dashboard, in one query each at any size."""

from collections import Counter
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from django.db.models import Count, Q, Sum
from django.db.models.functions import Floor
from django.utils import timezone

from protocol.server.records import DAY, State
from registry.audit.events import SUCCESS
from registry.console.fleet import conditions
from registry.lifecycle import phases
from registry.models import Client, Tally

DAYS_AHEAD = 90
DAYS_A_COLUMN = 5
DAYS_BACK = 30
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
    ahead = phases.expiry() - now.timestamp()
    flags = conditions.flags_sql(now)
    rows = Client.objects.values(
        "suite",
        standing=conditions.state_sql(now),
        column=Floor(ahead / float(DAYS_A_COLUMN * DAY)),
    ).annotate(
        total=Count("*"), **{f"n_{key}": Count("suite", filter=q) for key, q in flags.items()}
    )
    census = Census(Counter(), Counter(), Counter())
    for row in rows:
        census.conditions[row["standing"]] += row["total"]
        census.conditions.update({key: row[f"n_{key}"] for key in flags})
        if row["standing"] != State.DEREGISTERED:
            census.suites[row["suite"]] += row["total"]
        if row["standing"] == "active":
            census.expiring[int(row["column"])] += row["total"]
    return census


def count_traffic(now: datetime) -> Traffic:
    today = timezone.localdate(now)
    days = [today - timedelta(days=back) for back in reversed(range(DAYS_BACK))]
    since = datetime.combine(days[0], time(), timezone.get_current_timezone())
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
        for counter, count in zip(traffic[1:], counts, strict=True):
            counter[timezone.localdate(start)] += count
    return traffic
