"""What can be true of a device, in words and in SQL. Every page takes both from here."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple
from uuid import UUID

from django.conf import settings
from django.db.models import Case, F, Q, QuerySet, Value, When

from protocol.refusals import Reason
from protocol.server.records import DAY, State
from registry.models import Client, phases
from registry.restoring import holds


class Condition(NamedTuple):
    key: str
    label: str
    tone: str
    #: What it means and what to do, for one device or for many.
    advice: str
    #: The names of the actions that answer it, best first.
    remedies: tuple[str, ...] = ()


def _by_key(*conditions: Condition) -> dict[str, Condition]:
    return {condition.key: condition for condition in conditions}


#: A device is in exactly one of these.
STATES = _by_key(
    Condition("active", "Active", "good", ""),
    Condition(
        "unclaimed",
        "Unclaimed",
        "info",
        "The credential has not been used yet. Deliver it to the device. "
        "If it is lost, or someone else may have seen it, re-enrol.",
        ("reenrol", "deregister"),
    ),
    Condition(
        "expired",
        "Key expired",
        "warning",
        "An expired key gets no token, but the device replaces it by itself at its next contact. "
        "Switch the device on and connect it before the key lapses.",
    ),
    Condition(
        "lapsed",
        "Lapsed",
        "bad",
        "The key went unused for too long, so the device can no longer replace it by itself. "
        "If you know where the device has been, allow one more cycle. "
        "If it was reset, or the key may have been copied, re-enrol.",
        ("reprieve", "reenrol"),
    ),
    Condition(
        "suspended",
        "Suspended",
        "bad",
        "Every request is refused until someone resumes the device. Its key is kept.",
        ("resume",),
    ),
    Condition(
        "deregistered",
        "Deregistered",
        "neutral",
        "This is permanent. To use the same machine again, register it as a new device.",
    ),
)
#: Any number of these can hold as well.
FLAGS = _by_key(
    Condition(
        "clone",
        "Possible clone",
        "bad",
        "Two machines seem to hold one key, as happens when a disk image is copied. "
        "Re-enrol the real one, which shuts out the other, and register that one separately.",
        ("reenrol", "suspend", "clear-clone"),
    ),
    Condition(
        "restored",
        "Affected by a restore",
        "bad",
        "The server was restored from a backup. Resume a suspended device once you know that "
        "nobody shut it out after the backup. It then catches up by itself, even if it has a "
        "newer key. Re-enrol only one that keeps asking and is still not heard from.",
        ("resume", "reenrol"),
    ),
    Condition(
        "caught-up",
        "Caught up",
        "good",
        "Heard from since the restore, under a key that the server knows. This shows for a week.",
    ),
    Condition(
        "stranded",
        "Suite switched off",
        "bad",
        "The server no longer accepts this suite. Have it put back in QUATH_SUITES and order a "
        "cycle into another, or re-enrol.",
        ("reenrol",),
    ),
    Condition(
        "stuck",
        "Cannot replace its key",
        "bad",
        "The device was told to replace its key and has not, so it gets no tokens. "
        "Usually its disk is full or read-only: make its key folder writable.",
    ),
    Condition(
        "rolled-back",
        "Using its previous key",
        "bad",
        "Its key file was probably restored from before its last cycle, so it is turned away: "
        "re-enrol it. A shut-out copy, or a replay of an old request, looks the same.",
        ("reenrol",),
    ),
    Condition(
        "looping",
        "Looping",
        "warning",
        "In the last day it was refused again and again, or used up its key cycles. Tell the "
        "maker, unless someone is replaying its old requests. This clears after a quiet day.",
    ),
    Condition(
        "refused",
        "Being refused",
        "warning",
        "The latest request was refused, for a reason that will not pass by itself. "
        "The device's page says which, and what to do.",
    ),
    Condition(
        "lapsing",
        "About to lapse",
        "warning",
        "Bring the device online now, and it replaces its key by itself. "
        "Once the key has lapsed, someone must let the device back in.",
    ),
    Condition(
        "silent",
        "Silent",
        "warning",
        "Nothing valid has arrived for longer than the group allows. Check power and network. "
        "A device that was reset has lost its key and looks the same: re-enrol it.",
        ("reenrol", "suspend"),
    ),
    Condition(
        "ordered",
        "Cycle ordered",
        "info",
        "The device replaces its key by itself when it next asks for a token.",
    ),
    Condition(
        "due",
        "Key due",
        "neutral",
        "The key expires soon. A device that is online then replaces it by itself.",
    ),
)
CONDITIONS = STATES | FLAGS

_NEVER = datetime(9999, 1, 1, tzinfo=UTC).timestamp()
_CAUGHT_UP_SHOWN = 7 * DAY
_LASTING_REFUSALS = [
    Reason.PERMISSION_DENIED,
    Reason.KEY_REUSED,
    Reason.SUITE_TOO_WEAK,
    Reason.BAD_FIELD,
    Reason.TOO_FAST,
]


def states_sql(now: datetime) -> list[tuple[str, Q]]:
    """A device is in the state of the first test that it passes. The usual case comes early."""
    return [
        ("active", phases.ACTIVE & phases.in_date(now.timestamp())),
        ("suspended", Q(state=State.SUSPENDED.value)),
        ("deregistered", ~phases.IN_SERVICE),
        ("lapsed", phases.lapsed(now.timestamp())),
        ("unclaimed", phases.unclaimed()),
        ("expired", phases.ACTIVE),
    ]


def _state(now: datetime) -> Case:
    return Case(*(When(test, then=Value(key)) for key, test in states_sql(now)))


def flags_sql(now: datetime) -> dict[str, Q]:
    """The test that most devices fail comes first in each: SQLite tries them in order."""
    active, kept, seconds = phases.ACTIVE, phases.IN_SERVICE, now.timestamp()
    unanswered = Q(last_contact_at=None) | Q(last_refusal_at__gte=F("last_contact_at"))
    unanswered &= Q(last_refusal_at__gte=F("key_installed_at"))
    return {
        "clone": Q(clone_suspected_at__isnull=False) & kept,
        "restored": holds.UNSETTLED,
        "caught-up": Q(hold__restored_at__gt=seconds - _CAUGHT_UP_SHOWN) & holds.CAUGHT_UP,
        "stranded": ~Q(suite__in=[suite.id for suite in settings.QUATH_SUITES]) & kept,
        "stuck": phases.not_cycling() & active,
        "rolled-back": phases.rolled_back() & active,
        "looping": phases.looping(seconds) & kept,
        "refused": Q(last_refusal__in=_LASTING_REFUSALS) & unanswered & active,
        "lapsing": ~phases.in_date(seconds) & phases.lapsing(seconds) & active,
        "silent": phases.silent(seconds) & active,
        "ordered": Q(cycle_ordered=True) & kept,
        "due": phases.due(seconds) & phases.in_date(seconds) & active,
    }


def having(devices: QuerySet[Client], key: str, now: datetime) -> QuerySet[Client]:
    if key in FLAGS:
        return devices.filter(flags_sql(now)[key])
    return devices.alias(standing=_state(now)).filter(standing=key)


class Standing(NamedTuple):
    device: Client
    state: Condition
    flags: list[Condition]
    expires_at: datetime | None
    lapses_at: datetime | None


def standings(ids: Iterable[UUID], now: datetime, *related: str) -> list[Standing]:
    """In the order of `ids`, from one query."""
    places = {id_: place for place, id_ in enumerate(ids)}
    flags = {f"is_{key}": Case(When(q, then=1), default=0) for key, q in flags_sql(now).items()}
    devices = Client.objects.filter(id__in=places).select_related("group", "hold", *related)
    rows = devices.annotate(
        standing=_state(now), expiry=phases.expiry(), lapse=phases.lapse(), **flags
    )
    return [
        Standing(
            row,
            STATES[row.standing],
            [flag for key, flag in FLAGS.items() if getattr(row, f"is_{key}")],
            _moment(row.expiry),
            _moment(row.lapse),
        )
        for row in sorted(rows, key=lambda row: places[row.id])
    ]


def _moment(seconds: float) -> datetime | None:
    return datetime.fromtimestamp(seconds, UTC) if seconds < _NEVER else None
