"""The home page."""

from datetime import date, datetime, timedelta
from typing import Any

from django.conf import settings
from django.http import HttpRequest, HttpResponseBase
from django.utils import timezone
from django.utils.dateformat import format as format_date

from protocol.suites import SUITES
from registry.console import background, charts
from registry.console.access import administrator_of, page
from registry.console.charts import Series, Share
from registry.console.navigation import list_url
from registry.console.policy import recovery_key
from registry.inventory import census
from registry.inventory.conditions import CONDITIONS, STATES

# The worst first, each with the words of the link to its fix.
_ATTENTION = {
    "clone": ("Two machines seem to share a key.", "Find the copy"),
    "restored": ("On hold, or not heard from since.", "Settle them"),
    "stranded": ("The server no longer accepts their algorithms.", "Move them"),
    "stuck": ("They were told to cycle, and get no tokens until they do.", "Check their disks"),
    "rolled-back": ("Their key files seem to have been rolled back.", "Re-enrol them"),
    "lapsed": ("Locked out until someone lets them back in.", "Let them back in"),
    "looping": ("They ask again and again.", "Find the fault"),
    "refused": ("Their latest request was turned down.", "See why"),
    "lapsing": ("Their expired keys must be replaced soon.", "Bring them online"),
    "silent": ("Not heard from for longer than their group allows.", "Check on them"),
    "unclaimed": ("Their credentials have not been used yet.", "Deliver or reissue"),
}


def dashboard(request: HttpRequest) -> HttpResponseBase:
    """The admin site's index, which every role may see."""
    now, work = timezone.now(), background.state(administrator_of(request))
    counted = census.count_devices(now)
    counts = counted.conditions
    if not any(counts[key] for key in STATES):
        template = "console/fleet/first_steps.html"
        url, to_do = settings.QUATH_URL, recovery_key.troubles()
        return page(request, template, "Welcome", work=work, server_url=url, to_do=to_do)
    work.troubles.extend(background.notice_troubles(administrator_of(request)))
    work.troubles.extend(recovery_key.troubles())
    traffic = census.count_traffic(now)
    return page(
        request,
        "console/fleet/dashboard.html",
        "Dashboard",
        counts=dict.fromkeys(CONDITIONS, 0) | counts,
        caught_up=counts["caught-up"],
        total=counted.suites.total(),
        stamps_today=traffic.stamps[traffic.days[-1]],
        attention=[
            (CONDITIONS[key], counts[key], *words)
            for key, words in _ATTENTION.items()
            if counts[key]
        ],
        work=work,
        states=charts.shares(
            *(Share(s.label, counts[s.key], s.tone, list_url(show=s.key)) for s in STATES.values())
        ),
        suites=_suite_shares(counted),
        expiring=_expiring_chart(counted, now),
        **_traffic_charts(traffic),
    )


def _suite_shares(counted: census.Census) -> list[Share]:
    return charts.shares(
        *(
            Share(suite.name, counted.suites[suite.id], url=list_url(suite=suite.id))
            for suite in SUITES.values()
            if suite in settings.QUATH_SUITES or counted.suites[suite.id]
        )
    )


def _expiring_chart(counted: census.Census, now: datetime) -> charts.Columns:
    columns = range(census.DAYS_AHEAD // census.DAYS_A_COLUMN)
    starts = [timezone.localdate(now + timedelta(census.DAYS_A_COLUMN * at)) for at in columns]
    keys = Series("Keys", [counted.expiring[at] for at in columns], "info")
    return charts.columns("Keys coming due", [f"From {_day(start)}" for start in starts], keys)


def _traffic_charts(traffic: census.Traffic) -> dict[str, Any]:
    labels = [_day(day) for day in traffic.days]
    stamps, routine, other = ([counter[day] for day in traffic.days] for counter in traffic[1:])
    return {
        "stamps": charts.columns("Stamps", labels, Series("Tokens issued", stamps)),
        "refusals": charts.columns(
            "Refusals",
            labels,
            Series("Need a person", other, "bad"),
            Series("Mended by the device", routine, "neutral"),
        ),
    }


def _day(day: date) -> str:
    return format_date(day, "j M")
