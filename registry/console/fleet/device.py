"""One device's page. It answers: why can't it connect?"""

from datetime import datetime, timedelta
from typing import Any, NamedTuple
from uuid import UUID

from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponseBase
from django.utils import timezone

from protocol.permissions import MODE_OFF, code_in
from protocol.refusals import Reason
from protocol.server.records import State
from registry.console.access import console_view, page
from registry.console.fleet import conditions
from registry.console.fleet.actions import ACTIONS, DeviceAction
from registry.console.fleet.advice import REFUSALS
from registry.console.fleet.conditions import Condition, Standing
from registry.events.actions import Action
from registry.events.sentences import details_of, sentence
from registry.events.writing import SUCCESS
from registry.models import Client, Event, Key, Token
from registry.models.batches import Batch
from registry.roles import Capability

SHOWN_TOKENS = 10
SHOWN_KEYS = 50
SHOWN_EVENTS = 12
SHOWN_STAMPS = 3
_ROUTINE = (Action.CLIENT_STAMP, Action.TOKEN_CHECK, Action.TOKEN_COUNT)
_ORIGINS = {"register": "Registration", "reenroll": "Re-enrolment", "cycle": "Its own cycle"}


class Finding(NamedTuple):
    condition: Condition
    remedies: list[DeviceAction]


@console_view(Capability.VIEW_FLEET)
def device_page(request: HttpRequest, pk: UUID) -> HttpResponseBase:
    now = timezone.now()
    standing = conditions.standing_or_404(pk, now)
    device = standing.device
    tokens, token_count = _newest(_live_tokens(device, now), SHOWN_TOKENS)
    keys, key_count = _newest(Key.objects.filter(owner_id=pk).defer("raw"), SHOWN_KEYS)
    group_codes, own_codes = (one.permissions.order_by("code") for one in (device.group, device))
    codes = {permission.code for permission in (*group_codes, *own_codes)}
    return page(
        request,
        "console/fleet/device.html",
        device.name,
        device=device,
        standing=standing,
        findings=[
            Finding(condition, [ACTIONS[name] for name in condition.remedies])
            for condition in (standing.state, *standing.flags)
            if condition.key not in ("active", "due", "refused")
        ],
        actions=_applicable(standing),
        refusal=_last_refusal(standing, codes),
        is_refused=conditions.FLAGS["refused"] in standing.flags,
        is_reprieved=bool(device.reprieved_until and device.reprieved_until > now),
        keys=[(key, _ORIGINS[key.origin]) for key in keys],
        key_count=key_count,
        tokens=[(token, _purpose(token)) for token in tokens],
        token_count=token_count,
        group_codes=group_codes,
        own_codes=own_codes,
        timeline=[(e, sentence(e), e.outcome != SUCCESS) for e in _timeline(device)],
        batch=Batch.objects.filter(members__client=device).first(),
    )


def _newest(rows: QuerySet, limit: int) -> tuple[list[Any], int]:
    """And how many there are in all."""
    newest = list(rows.order_by("-id")[:limit])
    return newest, len(newest) if len(newest) < limit else rows.count()


def _applicable(standing: Standing) -> list[DeviceAction]:
    state = standing.state.key
    if state == "deregistered":
        return []
    wanted = {
        "suspend": state != "suspended",
        "resume": state == "suspended",
        "cycle": True,
        "reenrol": True,
        "deregister": True,
    }
    return [ACTIONS[name] for name, applies in wanted.items() if applies]


def _live_tokens(device: Client, now: datetime) -> QuerySet[Token]:
    if device.state != State.ACTIVE:
        return Token.objects.none()
    return device.tokens.filter(epoch=device.token_epoch, revoked=False, expires_at__gt=now)


def _purpose(token: Token) -> str:
    field = bytes(token.permissions)
    return "Identity only" if field[0] == MODE_OFF else code_in(field) or f"Mode {field[0]}"


def _last_refusal(standing: Standing, codes: set[str]) -> dict[str, Any] | None:
    device = standing.device
    if device.last_refusal is None or device.last_refusal_at is None:
        return None
    reason, at, slack = Reason(device.last_refusal), device.last_refusal_at, timedelta(minutes=1)
    events = _events(device).filter(
        outcome=reason.name.lower(), time__range=(at - slack, at + slack)
    )
    event = events.first() if reason is Reason.PERMISSION_DENIED else None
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


def _timeline(device: Client) -> list[Event]:
    """A device stamps all day, which would push everything else off the page."""
    events = _events(device)
    shown = [
        *events.exclude(action__in=_ROUTINE)[:SHOWN_EVENTS],
        *events.filter(action=Action.CLIENT_STAMP)[:SHOWN_STAMPS],
    ]
    return sorted(shown, key=lambda event: (event.time, event.pk), reverse=True)


def _events(device: Client) -> QuerySet[Event]:
    return Event.objects.filter(subject_id=str(device.id)).order_by("-time")
