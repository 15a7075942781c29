"""Bringing keys forward from the replaced database, so that no device is stranded by a restore."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import datetime

from django.db.models import ProtectedError

from protocol.keys import PublicKey
from protocol.server.records import Origin
from protocol.suites import SUITES
from registry.audit.tree import as_bytes
from registry.events.actions import Action
from registry.events.sentences import details_of
from registry.keys import server_keys, vault
from registry.models import Identity, Key, ServerKey
from registry.models.keys import Anchor
from registry.restoring.replaced import Later

_RECOVERY_SUITE = SUITES["ml-dsa-87"]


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
            with suppress(ProtectedError):
                key.delete()


def carry_server_keys(later: Later, now: datetime) -> int:
    """Each as its rotation did, so that the chains come out the same. Returns how many."""
    made = {
        str(fingerprint): event.action
        for event in later.events
        if event.action.startswith("server.") and event.action != Action.SERVER_INSTALL_ANCHOR
        for fingerprint in (details_of(event).get("after") or {}).values()
    }
    named = " ".join(event.details for event in later.events if event.action.startswith("server."))
    # A private half that is sealed under the master key vouches for itself.
    believed = [one for one in later.server_keys if one.secret or one.fingerprint in named]
    for fingerprint, endorsement, secret in believed:
        key = Key.objects.get(fingerprint=fingerprint)
        for old in ServerKey.objects.select_related("key").filter(suite=key.suite, current=True):
            ServerKey.objects.filter(id=old.id).update(current=False)
            Key.objects.filter(id=old.key_id, retired_at=None).update(retired_at=now)
            vault.discard(server_keys.secret_name(old.key.fingerprint))
        for_anchor = made.get(fingerprint) == Action.SERVER_REQUEST_ANCHOR
        ServerKey.objects.create(
            key=key, suite=key.suite, endorsement=endorsement, for_anchor=for_anchor
        )
        if secret:
            vault.put(server_keys.secret_name(fingerprint), secret)
    _carry_anchors(later)
    return len(believed)


def _carry_anchors(later: Later) -> None:
    """The server would announce a planted recovery key to every device that knows none."""
    installed = [
        set(re.findall(r"\w+", event.details))
        for event in later.events
        if event.action == Action.SERVER_INSTALL_ANCHOR
    ]
    for row in later.anchors:
        key = ServerKey.objects.filter(key__fingerprint=row["key__key__fingerprint"]).first()
        if key and Anchor.objects.filter(key=key).exists():
            continue
        raw, named = as_bytes(row["recovery_key"]), None
        if len(raw) == _RECOVERY_SUITE.public_key_size:
            named = {PublicKey(_RECOVERY_SUITE, raw).fingerprint.hex(), str(row["epoch"])}
        if key and named and any(named <= words for words in installed):
            Anchor.objects.create(
                key=key,
                recovery_key=raw,
                epoch=row["epoch"],
                signature=as_bytes(row["signature"]),
                installed_at=row["installed_at"],
            )
        else:
            later.faults.append("One of its anchors is not in its audit trail, and was left.")
