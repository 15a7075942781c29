"""When the background jobs last ran, and whether they have stopped."""

from datetime import datetime, timedelta
from typing import NamedTuple

from django.utils import timezone

from registry.models import Heartbeat, ServerKey

SWEEPS = "sweeps"
SEALING = "sealing"
#: The last sweep that took in every group.
WHOLE_SWEEP = "whole sweep"
#: Both jobs run every few seconds.
STOPPED_AFTER = timedelta(seconds=60)


class Pulse(NamedTuple):
    last_run: datetime | None
    stopped: bool


def beat(name: str) -> None:
    Heartbeat.objects.bulk_create(
        [Heartbeat(name, timezone.now())],
        update_conflicts=True,
        update_fields=["finished_at"],
        unique_fields=["name"],
    )


def ran_within(name: str, period: timedelta) -> bool:
    """A run that is dated in the future does not count: the clock has been set back."""
    now = timezone.now()
    return Heartbeat.objects.filter(name=name, finished_at__range=(now - period, now)).exists()


def forget(name: str) -> None:
    Heartbeat.objects.filter(name=name).delete()


def status() -> dict[str, Pulse]:
    """For `SWEEPS` and `SEALING`. One that never ran is timed from the installation's start."""
    names, now = (SWEEPS, SEALING), timezone.now()
    runs = dict(Heartbeat.objects.filter(name__in=names).values_list("name", "finished_at"))
    start = now
    if len(runs) < len(names):
        made = ServerKey.objects.order_by("id").values_list("key__installed_at", flat=True)
        start = made.first() or now
    return {
        name: Pulse(runs.get(name), abs(now - runs.get(name, start)) > STOPPED_AFTER)
        for name in names
    }
