"""Making a restored database safe to serve from, and letting devices back in.

A backup does not know who was shut out after it was made. So a restore trusts no token and no
device, until a person has repeated those changes and says so.
"""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime, timedelta
from uuid import UUID

from django.contrib.sessions.models import Session
from django.db import transaction
from django.db.models import F, Q, QuerySet
from django.utils import timezone

from protocol.server.records import Origin, State
from registry.audit import recovery
from registry.events.actions import Action
from registry.events.actors import Actor, Kind
from registry.events.writing import SERVER, Subject, entry, record
from registry.models import Client, Event, phases
from registry.models.accounts import Invitation, RecoveryCode
from registry.models.batches import BatchMember
from registry.models.notices import CloneWatch
from registry.models.restores import Doubt, Hold
from registry.restoring import carrying, holds
from registry.restoring.replaced import Later
from registry.roles import Capability
from registry.text import clean_reason

_BATCH = 500
_LEAST_LEAP = 2**24
_HOLD_REASON = "On hold after a restore from a backup."
_NEXT = (
    "Every device is on hold. Repeat each suspension, deregistration and change to people, "
    "services and permissions that came after backup_time, then run `quath release_devices`. "
    "`quath restore_report` lists the devices that still need attention."
)


def settle(actor: Actor, backup_time: datetime, later: Later | None) -> dict[str, object]:
    """`later` is what the replaced database could tell."""
    actor.require(Capability.MANAGE_KEYS)
    now = timezone.now()
    with transaction.atomic():
        carried = carrying.carry_keys(later, now) if later else 0
        _outrun_old_messages(now - backup_time)
        held = _hold_devices(actor, now, carrying.doubts(later) if later else {})
        # Each may have been used or withdrawn since.
        for model in (Session, Invitation, RecoveryCode):
            model.objects.all().delete()
        summary = {
            "backup_time": backup_time.isoformat(),
            "held": held.total(),
            "doubtful": {str(doubt): count for doubt, count in held.items() if doubt},
            "device_keys_carried": carried,
            "server_keys_carried": len(later.server_keys) if later else 0,
        }
        record(Action.SERVER_RESTORE, actor, SERVER, summary)
    head = recovery.after_restore(actor)
    return summary | {
        # None means unknown, which is not the same as none.
        "devices_to_register_again": carrying.lost_devices(later) if later else None,
        "changes_to_repeat": later.changes if later else None,
        "audit_vkey": str(head.key.signer.verifier),
        "next": _NEXT,
    }


def release(actor: Actor, reason: str, *, even_if_cycled: bool = False) -> int:
    """Resume the held devices that nothing is known against, and that nobody has acted on."""
    actor.require(Capability.MANAGE_DEVICES)
    reason = clean_reason(reason) or "Released after a restore."
    allowed = [Doubt.NONE, Doubt.MAY_HAVE_CYCLED] if even_if_cycled else [Doubt.NONE]
    eligible, released = holds.awaiting_release().filter(hold__doubt__in=allowed), 0
    ids = list(eligible.order_by("id").values_list("id", flat=True))
    for start in range(0, len(ids), _BATCH):
        some = ids[start : start + _BATCH]
        with transaction.atomic():
            # This locks the rows, so a suspension that races with us is seen below.
            Client.objects.filter(id__in=some).update(version=F("version") + 1)
            still = list(eligible.filter(id__in=some).values_list("id", flat=True))
            released += _set_state(actor, Client.objects.filter(id__in=still), State.ACTIVE, reason)
    return released


def _outrun_old_messages(lost: timedelta) -> None:
    """End all tokens, and move both counters past any that a recorded message can carry.

    The leap grows faster than a counter can, so restoring one backup twice repeats no value.
    """
    leap = _LEAST_LEAP + max(lost // timedelta(milliseconds=1), 0)
    Client.objects.update(
        protocol_time=F("protocol_time") + leap,
        reenrolments=F("reenrolments") + leap,
        token_epoch=F("token_epoch") + 1,
        version=F("version") + 1,
    )
    BatchMember.objects.update(reenrolments=F("reenrolments") + leap)
    Hold.objects.update(mark=F("mark") + 1 - leap)
    CloneWatch.objects.all().delete()


def _hold_devices(actor: Actor, now: datetime, known: Mapping[UUID, str]) -> Counter[str]:
    """How many it held, by doubt."""
    active = Client.objects.filter(phases.ACTIVE)
    # The device may have replaced such a key, and a delivered one may have been photographed.
    delivered = ~Q(key_origin=Origin.CYCLE.value) & (Q(group__first_cycle=True) | Q(claimed=False))
    to_hold = active | holds.awaiting_release()
    due = to_hold.filter(delivered | Q(cycle_ordered=True) | phases.expired(now.timestamp()))
    doubts: dict[UUID, str] = dict.fromkeys(due.values_list("id", flat=True), Doubt.MAY_HAVE_CYCLED)
    # Devices that an earlier restore still holds are looked at afresh, but keep their doubt.
    doubts |= holds.awaiting_release().exclude(hold__doubt="").values_list("id", "hold__doubt")
    doubts |= known
    new = [
        Hold(client_id=client_id, restored_at=now, doubt=doubts.get(client_id, ""), mark=mark)
        for client_id, mark in to_hold.values_list("id", holds.MARK)
    ]
    Hold.objects.all().delete()
    Hold.objects.bulk_create(new, _BATCH)
    _set_state(actor, active, State.SUSPENDED, _HOLD_REASON)
    return Counter(hold.doubt for hold in new)


def _set_state(actor: Actor, devices: QuerySet[Client], state: State, reason: str) -> int:
    action = Action.CLIENT_RESUME if state is State.ACTIVE else Action.CLIENT_SUSPEND
    rows = list(devices.values_list("id", "name", "state"))
    for start in range(0, len(rows), _BATCH):
        Event.objects.bulk_create(
            entry(
                action,
                actor,
                Subject(Kind.CLIENT, str(client_id), name),
                {"before": {"state": before}, "after": {"state": state.value}},
                reason=reason,
            ).event()
            for client_id, name, before in rows[start : start + _BATCH]
        )
    return devices.update(state=state.value)
