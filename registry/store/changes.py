"""Committing a REGISTER, CYCLE, REENROLL or DEREGISTER with its audit event."""

from typing import Any, NamedTuple, cast

from django.db import IntegrityError, transaction
from django.db.models import F
from django.utils import timezone

from protocol.server.records import ClientRecord, Origin
from protocol.server.store import Commit
from registry.errors import OperationError
from registry.events.writing import Entry
from registry.keys.signers import hold_signer
from registry.models import DEFAULT_GROUP, Administrator, Client, Group, Identity, Key, KeyPhase


class Description(NamedTuple):
    """What people know a device by. A REGISTER itself carries none of it."""

    name: str
    serial: str = ""
    model: str = ""
    location: str = ""
    group: str = DEFAULT_GROUP


class _LostRace(Exception):
    pass


def key_row(record: ClientRecord) -> Key:
    return Key.of(record.key, owner_id=record.id, origin=record.key_origin.value)


def protocol_columns(record: ClientRecord) -> dict[str, Any]:
    return {
        "state": record.state.value,
        "suite": record.key.suite.id,
        "key_origin": record.key_origin.value,
        "key_installed_at": record.key_installed_at,
        "key_share": record.key_share,
        "claimed": record.claimed,
        "protocol_time": record.protocol_time,
        "reenrolments": record.reenrolments,
        "cycle_ordered": record.cycle_ordered,
        "wanted_suite": record.wanted_suite.id if record.wanted_suite else None,
        "reprieved_until": record.reprieved_until,
        "token_epoch": record.token_epoch,
        "version": record.version,
    }


def commit_change(
    work: Commit, signer: Administrator | None, description: Description, event: Entry
) -> bool:
    try:
        with transaction.atomic():
            if signer and not hold_signer(signer):
                raise _LostRace
            if work.before:
                _update(work.before, work.after, by_device=signer is None)
            else:
                _create(work.after, cast(Administrator, signer), description)
            event.event().save(force_insert=True)
    except _LostRace:
        return False
    return True


def _claim(row: Identity | Key) -> None:
    try:
        row.save(force_insert=True)
    except IntegrityError:
        raise _LostRace from None


def _create(record: ClientRecord, signer: Administrator, description: Description) -> None:
    group = Group.objects.filter(name=description.group).first()
    if group is None:
        raise OperationError(f"There is no group named {description.group!r}.", "group")
    key = key_row(record)
    _claim(Identity(record.id))
    _claim(key)
    fields = description._asdict() | protocol_columns(record) | {"group": group}
    try:
        Client.objects.create(id=record.id, key=key, registered_by=signer, **fields)
    except IntegrityError:
        message = f"Another device already has the serial {description.serial!r}."
        raise OperationError(message, "serial") from None


def _update(before: ClientRecord, after: ClientRecord, by_device: bool) -> None:
    client = Client.objects.filter(id=after.id)
    columns = protocol_columns(after)
    if by_device:
        columns["last_contact_at"] = timezone.now()
    if not client.filter(version=before.version).update(**columns):
        raise _LostRace
    if after.key == before.key:
        return
    Key.objects.filter(digest=Key.digest_of(before.key)).update(retired_at=timezone.now())
    key = key_row(after)
    _claim(key)
    if after.key_origin is Origin.CYCLE:
        client.update(key=key, previous_key=F("key"), key_phase=KeyPhase.FRESH)
    else:
        client.update(key=key, previous_key=None, key_phase=KeyPhase.FRESH, clone_suspected_at=None)
