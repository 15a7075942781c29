"""One device's page. It answers: why can't it connect?"""

from datetime import timedelta
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils import timezone

from protocol.permissions import MODE_OFF, code_in
from protocol.refusals import Reason
from protocol.server.records import State
from registry.audit.filters import Filter
from registry.console.access import administrator_of
from registry.console.fleet.actions import ACTIONS
from registry.console.fleet.advice import REFUSALS
from registry.events.actions import Action
from registry.events.sentences import details_of, sentence
from registry.events.writing import SUCCESS
from registry.inventory import conditions
from registry.inventory.conditions import Standing
from registry.models import Client, Event, Key, Token, phases
from registry.models.runs import PACKED
from registry.roles import Capability

SHOWN_TOKENS = 10
SHOWN_KEYS = 50
SHOWN_EVENTS = 12
SHOWN_STAMPS = 3
# Their advice is that the device replaces its key by itself.
_SELF_MENDING = ("expired", "lapsing", "ordered", "unclaimed")
_ORIGINS = {"register": "Registration", "reenroll": "Re-enrolment", "cycle": "Its own cycle"}


def details(request: HttpRequest, standing: Standing) -> dict[str, Any]:
    now, device = timezone.now(), standing.device
    live = device.tokens.filter(phases.live_tokens(now.timestamp()))
    tokens, token_count = _newest(live, SHOWN_TOKENS)
    keys, key_count = _newest(Key.objects.filter(owner_id=device.id).defer("raw"), SHOWN_KEYS)
    group_codes, own_codes = (one.permissions.order_by("code") for one in (device.group, device))
    codes = {permission.code for permission in (*group_codes, *own_codes)}
    reads_audit = administrator_of(request).can(Capability.VIEW_AUDIT)
    is_stuck = conditions.FLAGS["stuck"] in standing.flags
    unsaid = ("active", "due", "refused", *_SELF_MENDING * is_stuck)
    return {
        "device": device,
        # As pairs, since a template would take a heading such as "items" for the method.
        "attributes": [*device.attributes.items()],
        "standing": standing,
        "findings": [
            (condition, [ACTIONS[name] for name in condition.remedies])
            for condition in (standing.state, *standing.flags)
            if condition.key not in unsaid
        ],
        "refusal": _last_refusal(standing, codes),
        "is_refused": conditions.FLAGS["refused"] in standing.flags,
        "is_stuck": is_stuck,
        "is_reprieved": bool(device.reprieved_until and device.reprieved_until > now),
        "keys": [(key, _ORIGINS[key.origin]) for key in keys],
        "key_count": key_count,
        "tokens": [(token, _purpose(token)) for token in tokens],
        "token_count": token_count,
        "group_codes": group_codes,
        "own_codes": own_codes,
        "timeline": _timeline(device) if reads_audit else None,
    }


def _newest(rows: QuerySet, limit: int) -> tuple[list[Any], int]:
    """And how many there are in all."""
    newest = list(rows.order_by("-id")[:limit])
    return newest, len(newest) if len(newest) < limit else rows.count()


def _purpose(token: Token) -> str:
    field = bytes(token.permissions)
    return "Identity only" if field[0] == MODE_OFF else code_in(field) or f"Mode {field[0]}"


def _last_refusal(standing: Standing, codes: set[str]) -> dict[str, Any] | None:
    device = standing.device
    if device.last_refusal is None or device.last_refusal_at is None:
        return None
    # Only the first few refusals of an hour have events.
    reason, at, slack = Reason(device.last_refusal), device.last_refusal_at, timedelta(hours=1)
    wanted = Filter(at - slack, at + slack, str(device.id), outcome=reason.name.lower())
    event = next(iter(wanted.page(1).events), None) if reason is Reason.PERMISSION_DENIED else None
    code = details_of(event).get("permission") if event else None
    is_mended = {
        Reason.PERMISSION_DENIED: code in codes,
        Reason.SUSPENDED: device.state != State.SUSPENDED,
        Reason.KEY_LAPSED: standing.state.key not in ("lapsed", "suspended"),
    }.get(reason, False)
    return {
        "name": reason.name,
        "at": at,
        "advice": REFUSALS[reason],
        "code": code,
        "is_mended": is_mended or at < device.key_installed_at,
        "is_latest": device.last_contact_at is None or at >= device.last_contact_at,
    }


def _timeline(device: Client) -> list[tuple[Event, str, bool]]:
    """A device stamps all day, which would push everything else off the page."""
    events = Event.objects.filter(subject_id=str(device.id)).order_by("-time")
    stamps = Filter(device=str(device.id), action=Action.CLIENT_STAMP)
    shown = [
        *events.exclude(action__in=PACKED)[:SHOWN_EVENTS],
        *stamps.page(SHOWN_STAMPS, seconds=0.05).events,
    ]
    shown.sort(key=lambda event: (event.time, event.pk), reverse=True)
    return [(event, sentence(event), event.outcome != SUCCESS) for event in shown]
