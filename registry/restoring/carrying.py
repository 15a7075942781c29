"""Bringing keys forward from the replaced database, so that no device is stranded by a restore."""

from datetime import datetime
from typing import Any
from uuid import UUID

from django.db.models import QuerySet

from protocol.server.records import Origin, State
from registry.keys import server_keys, vault
from registry.models import Client, Identity, Key, KeyPhase, ServerKey
from registry.models.restores import Doubt
from registry.restoring.replaced import KEY_COLUMNS, ORDER_COLUMNS, Later


def carry_keys(later: Later, now: datetime) -> int:
    """Returns how many devices got their newer key."""
    # Every ID and key, so that a replayed message cannot install one again.
    owners = {key.owner_id for key in later.keys if key.owner_id}
    Identity.objects.bulk_create([Identity(owner) for owner in owners], ignore_conflicts=True)
    Key.objects.bulk_create(
        Key.of(
            key.public_key,
            owner_id=key.owner_id,
            origin=key.origin,
            installed_at=key.installed_at,
            retired_at=key.retired_at,
        )
        for key in later.keys
    )
    _carry_server_keys(later, now)
    carried = 0
    for own in Client.objects.values("id", "key", "key__digest", *ORDER_COLUMNS):
        if not (newer := later.devices.get(own["id"])):
            continue
        columns = {name: newer[name] for name in ORDER_COLUMNS if newer[name] != own[name]}
        if bytes(newer["key__digest"]) != bytes(own["key__digest"]):
            Key.objects.filter(id=own["key"]).update(retired_at=now)
            columns |= _key_columns(newer)
            carried += 1
        if columns:
            Client.objects.filter(id=own["id"]).update(**columns)
    return carried


def doubts(later: Later) -> dict[UUID, str]:
    """A change that a person made is not repeated unasked: it may be why they are restoring."""
    reenrolled = {key.owner_id for key in later.keys if key.origin == Origin.REENROLL.value}
    found: dict[UUID, str] = {}
    for client_id, device in later.devices.items():
        if device["state"] == State.DEREGISTERED:
            found[client_id] = Doubt.DEREGISTERED
        elif device["state"] == State.SUSPENDED and client_id not in later.held:
            found[client_id] = Doubt.SUSPENDED
        elif doubt := later.held.get(client_id):
            found[client_id] = doubt
        elif client_id in reenrolled:
            found[client_id] = Doubt.REENROLLED
    return found


def lost_devices(later: Later) -> list[dict[str, str]]:
    """Those that were registered after the backup."""
    known = set(Client.objects.values_list("id", flat=True))
    return [
        {"id": str(client_id), "name": device["name"], "serial": device["serial"]}
        for client_id, device in later.devices.items()
        if client_id not in known and device["state"] != State.DEREGISTERED
    ]


def _key_columns(newer: dict[str, Any]) -> dict[str, Any]:
    previous = newer["previous_key__digest"]
    return {name: newer[name] for name in KEY_COLUMNS} | {
        "key": _with_digest(newer["key__digest"]).get(),
        "previous_key": _with_digest(previous).get() if previous else None,
        "key_phase": KeyPhase.FRESH,
        "reprieved_until": None,
    }


def _carry_server_keys(later: Later, now: datetime) -> None:
    """Each as its rotation did, so that the chains come out the same."""
    for digest, endorsement, secret in later.server_keys:
        key = _with_digest(digest).get()
        for old in ServerKey.objects.select_related("key").filter(suite=key.suite, current=True):
            ServerKey.objects.filter(id=old.id).update(current=False)
            Key.objects.filter(id=old.key_id, retired_at=None).update(retired_at=now)
            vault.discard(server_keys.secret_name(old.key.fingerprint))
        ServerKey.objects.create(key=key, suite=key.suite, endorsement=endorsement)
        if secret:
            vault.put(server_keys.secret_name(key.fingerprint), secret)


def _with_digest(digest: bytes) -> QuerySet[Key]:
    return Key.objects.filter(digest=bytes(digest))
