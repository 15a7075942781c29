"""Bringing keys forward from the replaced database, so that no device is stranded by a restore."""

from collections.abc import Collection
from contextlib import suppress
from datetime import datetime
from typing import Any

from django.db.models import ProtectedError

from protocol.server.records import Origin
from registry.events.actions import Action
from registry.events.sentences import details_of
from registry.keys import server_keys, vault
from registry.models import Identity, Key, ServerKey
from registry.models.keys import Anchor
from registry.restoring.replaced import Later


def reserve_keys(later: Later) -> None:
    """Every ID and key, so that a replayed message cannot install one again."""
    owners = {key.owner_id for key in later.keys.values() if key.owner_id}
    Identity.objects.bulk_create([Identity(owner) for owner in owners], ignore_conflicts=True)
    for key in later.keys.values():
        key.origin = str(key.origin)[:8]
    Key.objects.bulk_create(later.keys.values(), 500)


def free_unused_keys(later: Later, installed: Collection[str]) -> None:
    """A device sends its CYCLE again if that could not be repeated, and must not get KEY_REUSED."""
    for fingerprint, key in later.keys.items():
        if key.origin == Origin.CYCLE and fingerprint not in installed:
            # Before SQLite 3.35, `bulk_create` gives its rows no IDs.
            with suppress(ProtectedError):
                Key.objects.filter(digest=key.digest).delete()


def carry_server_keys(later: Later, now: datetime) -> int:
    """Each as its rotation did, so that the chains come out the same. Returns how many."""
    made = _keys_made(later, Action.SERVER_CREATE_KEY, Action.SERVER_ROTATE_KEY)
    requested = _keys_made(later, Action.SERVER_REQUEST_ANCHOR)
    # A private half that is sealed under the master key vouches for itself.
    believed = [one for one in later.server_keys if one.secret or one.fingerprint in made]
    for fingerprint, endorsement, secret in believed:
        key = Key.objects.get(fingerprint=fingerprint)
        for old in ServerKey.objects.select_related("key").filter(suite=key.suite, current=True):
            ServerKey.objects.filter(id=old.id).update(current=False)
            Key.objects.filter(id=old.key_id, retired_at=None).update(retired_at=now)
            vault.discard(server_keys.secret_name(old.key.fingerprint))
        ServerKey.objects.create(
            key=key, suite=key.suite, endorsement=endorsement, for_anchor=fingerprint in requested
        )
        if secret:
            vault.put(server_keys.secret_name(fingerprint), secret)
    _carry_anchors(later)
    return len(believed)


def _carry_anchors(later: Later) -> None:
    """The server would announce a planted recovery key to every device that knows none."""
    installed = [
        (fingerprint, details["after"]["recovery_key"], details["after"]["epoch"])
        for details in _details_of(later, Action.SERVER_INSTALL_ANCHOR)
        for fingerprint in details["keys"].values()
    ]
    for row in later.anchors:
        key = ServerKey.objects.filter(key__fingerprint=row.fingerprint).first()
        if key and Anchor.objects.filter(key=key).exists():
            continue
        if key and (row.fingerprint, row.recovery_key.fingerprint.hex(), row.epoch) in installed:
            Anchor.objects.create(
                key=key,
                recovery_key=row.recovery_key.raw,
                epoch=row.epoch,
                signature=row.signature,
                installed_at=row.installed_at,
            )
        else:
            later.faults.append("One of its anchors is not in its audit trail, and was left.")


def _keys_made(later: Later, *actions: Action) -> set[str]:
    return {one for details in _details_of(later, *actions) for one in details["after"].values()}


def _details_of(later: Later, *actions: Action) -> list[dict[str, Any]]:
    return [details_of(event) for event in later.events if event.action in actions]
