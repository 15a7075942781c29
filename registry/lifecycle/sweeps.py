"""The sweeps. They only announce and tidy: the request path checks a key's age for itself."""

from datetime import timedelta

from django.db.models import Q

from registry.events.actors import system_actor
from registry.lifecycle import ageing, heartbeats, purge, troubles
from registry.models import Group

WHOLE_EVERY = timedelta(minutes=1)
#: A group with a duration of fewer seconds than this is swept at every tick.
BRIEF = 3600


def sweep() -> dict[str, object]:
    """Everything, once. Returns what it did."""
    return sweep_keys() | {"purged": purge.purge()}


def sweep_keys(among: Q | None = None) -> dict[str, object]:
    events = ageing.announce(system_actor("sweep"), among or Q())
    noticed = troubles.notice(among or Q())
    if among is None:
        heartbeats.beat(heartbeats.WHOLE_SWEEP)
    heartbeats.beat(heartbeats.SWEEPS)
    return {"events": dict(events), "noticed": dict(noticed)}


def tick() -> None:
    """Cheap enough for every few seconds: most ticks read no device."""
    if not heartbeats.ran_within(heartbeats.WHOLE_SWEEP, WHOLE_EVERY):
        sweep_keys()
        return
    brief = Q(key_lifetime__lt=BRIEF) | Q(claim_window__lt=BRIEF) | Q(silent_after__lt=BRIEF)
    sweep_keys(Q(group__in=list(Group.objects.filter(brief).values_list("id", flat=True))))
