"""Limiting guesses at a password or a code, and the audit events that failures may write.

An attempt is counted before it is checked and given back if it was right, so that guesses sent
all at once get no more tries than guesses sent in turn.
"""

import ipaddress
from collections.abc import Callable
from datetime import timedelta
from typing import NamedTuple, TypeVar
from uuid import UUID

from django.db import connection
from django.db.models import F
from django.utils import timezone

from protocol.host.addresses import parse_address
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.tallies import tallies
from registry.events.writing import FAILURE, SERVER, record, subject_of
from registry.models import Administrator
from registry.models.accounts import AttemptCount

T = TypeVar("T")

MINUTES = 15
TRIES = 5
#: Higher, so that a stranger at one address cannot lock a person out at another.
TRIES_FROM_ANYWHERE = 50
TRIES_AT_ANY_NAME = 30
#: In each period, for each person and for all unknown names together. The rest are only counted.
EVENTS = 10

_PERIOD = timedelta(minutes=MINUTES)
_COUNT = """
    INSERT INTO registry_attemptcount ("key", count, until) VALUES (%s, 1, %s)
    ON CONFLICT ("key") DO UPDATE SET count = registry_attemptcount.count + 1
    WHERE registry_attemptcount.count < %s
"""


class Limit(NamedTuple):
    key: str
    tries: int
    #: Whether a right answer wipes out the wrong ones before it.
    forgiving: bool = False
    #: Whether the refusal may say why. To a stranger, it must not show that a name exists.
    told: bool = True


class LockedOut(OperationError):
    def __init__(self, limit: Limit) -> None:
        super().__init__(f"Too many failed attempts. Wait {MINUTES} minutes, then try again.")
        self.told = limit.told


def sign_in_limits(
    administrator: Administrator | None, source: str, browser: str | None
) -> list[Limit]:
    """A `browser` in which that person has signed in answers for its own guesses alone."""
    if administrator and browser:
        return [Limit(f"{administrator.id} browser {browser}", TRIES, forgiving=True, told=False)]
    network = _network(source)
    limits = [Limit(f"source {network}", TRIES_AT_ANY_NAME)]
    if administrator:
        limits += [
            Limit(f"{administrator.id} password {network}", TRIES, forgiving=True, told=False),
            Limit(f"{administrator.id} password", TRIES_FROM_ANYWHERE, told=False),
        ]
    return limits


def personal_limits(administrator: Administrator, factor: str) -> list[Limit]:
    """For a guesser who already has the password or a session, whatever their address."""
    return [Limit(f"{administrator.id} {factor}", TRIES, forgiving=True)]


def attempt(
    action: Action,
    actor: Actor,
    administrator: Administrator | None,
    factor: str,
    limits: list[Limit],
    check: Callable[[], T | None],
) -> T | None:
    """What `check` returns, which is None for a wrong guess. Call it outside any transaction."""
    taken: list[Limit] = []
    for limit in limits:
        if not _take(limit):
            # A refusal that hides its cause must cost its address what a wrong guess does.
            _give_back([earlier for earlier in taken if not earlier.told])
            tallies.count_rejection(actor.origin.source, "sign-in", "locked_out")
            raise LockedOut(limit)
        taken.append(limit)
    try:
        result = check()
    except Exception:
        _give_back(limits)
        raise
    if result is None:
        _note_failure(action, actor, administrator, factor, limits)
    else:
        _give_back(limits)
        AttemptCount.objects.filter(key__in=[key for key, _, wipe, _ in limits if wipe]).delete()
    return result


def locked_ids() -> set[UUID]:
    """Those who are locked out, in one browser, at one address or at all."""
    full = AttemptCount.objects.filter(count__gte=TRIES, until__gt=timezone.now())
    personal = full.exclude(key__startswith="source ").exclude(key__startswith="events ")
    return {
        UUID(row.key.partition(" ")[0])
        for row in personal
        if row.count >= TRIES_FROM_ANYWHERE or not row.key.endswith(" password")
    }


def clear(administrator: Administrator) -> None:
    AttemptCount.objects.filter(key__startswith=f"{administrator.id} ").delete()


def clear_sources() -> None:
    AttemptCount.objects.filter(key__startswith="source ").delete()


def may_record(kind: str) -> bool:
    """Whether this period has room for another event of a kind that a stranger can cause."""
    return _take(Limit(f"events {kind}", EVENTS))


def _take(limit: Limit) -> bool:
    now, adapt = timezone.now(), connection.ops.adapt_datetimefield_value
    row = AttemptCount.objects.filter(key=limit.key)
    # A read first, so that a flood of refused attempts does not queue for SQLite's one writer.
    if row.filter(count__gte=limit.tries, until__gt=now).exists():
        return False
    AttemptCount.objects.filter(until__lte=now).delete()
    with connection.cursor() as cursor:
        cursor.execute(_COUNT, [limit.key, adapt(now + _PERIOD), limit.tries])
        return bool(cursor.rowcount)


def _give_back(limits: list[Limit]) -> None:
    for limit in limits:
        AttemptCount.objects.filter(key=limit.key, count__gt=0).update(count=F("count") - 1)


def _note_failure(
    action: Action,
    actor: Actor,
    administrator: Administrator | None,
    factor: str,
    limits: list[Limit],
) -> None:
    until = timezone.now() + _PERIOD
    locked = [
        AttemptCount.objects.filter(key=limit.key, count__gte=limit.tries).update(until=until)
        for limit in limits
    ]
    subject = subject_of(administrator) if administrator else SERVER
    details = {"factor": factor}
    if may_record(f"{subject.id} {action} {factor}"):
        reason = f"wrong {factor}" if administrator else "unknown name"
        record(action, actor, subject, details, outcome=FAILURE, reason=reason)
    else:
        tallies.count_rejection(actor.origin.source, "sign-in", FAILURE)
    if any(locked) and may_record(f"{subject.id} lock-out {factor}"):
        record(Action.ADMINISTRATOR_LOCK_OUT, actor, subject, details | {"minutes": MINUTES})


def _network(source: str) -> str:
    """One IPv6 host has a whole /64 to choose from."""
    address = parse_address(source)
    if address is None:
        return "unknown"
    return str(ipaddress.ip_network((address, 32 if address.version == 4 else 64), strict=False))
