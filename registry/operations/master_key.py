"""Changing the master key. At every step, the keys on disk open every secret in the database."""

import os
import secrets
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from django.conf import settings
from django.db import transaction
from django.utils import timezone
from filelock import FileLock

from protocol.host.storage import write_private
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import SERVER, record
from registry.keys import vault
from registry.keys.hsm import readers
from registry.keys.hsm.uri import KeyUri
from registry.lifecycle import heartbeats
from registry.models import Heartbeat
from registry.roles import Capability
from registry.text import clean_reason

_HOLDS = "holds master key "
_STILL_RUNNING = timedelta(seconds=20)


class Rotation(NamedTuple):
    key_id: str
    resealed: int
    #: Where the old key went, if the key is in Quath's own file. Older backups need it.
    retired_to: Path | None
    wrapped: bool


def rotate(actor: Actor, reason: str = "", *, unwrapped: bool = False) -> Rotation:
    """Into the token if there is one, unless `unwrapped`. Running it again finishes a rotation."""
    actor.require(Capability.MANAGE_KEYS)
    reason = clean_reason(reason)
    if settings.QUATH_MASTER_KEY_IS_SUPPLIED:
        return _rotate_supplied(actor, reason, unwrapped)
    uri = None if unwrapped else vault.wrapping_key()
    # Start-up checks every secret under this lock, so it never sees half a rotation.
    with FileLock(settings.QUATH_HOME / "start-up.lock"):
        if uri and readers.any_differs():
            raise OperationError(
                "Quath is running with another QUATH_MASTER_KEY_PKCS11, or none, so it could not "
                "open the new key. Restart it with this one, and run this again."
            )
        rotation = _rotate_own(actor, reason, uri)
        if vault.wrapped_by(vault.master_keys()[0]) != uri:
            # That finished an earlier rotation, which was going elsewhere.
            rotation = _rotate_own(actor, reason, uri)
    return rotation


def _rotate_own(actor: Actor, reason: str, uri: KeyUri | None) -> Rotation:
    path, keys = settings.QUATH_MASTER_KEY_FILE, vault.master_keys()
    if len(keys) == 1:
        keys.insert(0, vault.under(uri, secrets.token_bytes(32)))
        _write(path, keys)
    # An old key opens the same secrets in an old dump, so it is not left bare beside a wrapped one.
    old_keys = [vault.under(uri or vault.wrapped_by(key), key) for key in keys[1:]]
    resealed = _reseal(actor, keys, reason)
    retired = path.with_name(f"retired-master-{vault.key_id(keys[1])}.key")
    _write(retired, old_keys)
    _write(path, keys[:1])
    return Rotation(vault.key_id(keys[0]), resealed, retired, bool(uri))


def new_text(actor: Actor) -> str:
    actor.require(Capability.MANAGE_KEYS)
    return vault.master_key_text([vault.new_master_key()]).strip()


def export(actor: Actor, path: Path) -> dict[str, object]:
    """The event comes first, so that no copy is made without one."""
    actor.require(Capability.MANAGE_KEYS)
    keys = [vault.under(None, key) for key in vault.master_keys()]
    if os.path.lexists(path):
        raise OperationError(f"{path} already exists. Name a new file.")
    if not path.parent.is_dir():
        raise OperationError(f"There is no folder {path.parent}.")
    details: dict[str, object] = {"file": str(path.absolute()), "key_id": vault.key_id(keys[0])}
    record(Action.SERVER_EXPORT_MASTER_KEY, actor, SERVER, details)
    write_private(path, vault.master_key_text(keys).encode())
    return details


def declare_held_key() -> None:
    """A running process cannot read a changed variable, so it says which key it started with."""
    if settings.QUATH_MASTER_KEY_TEXT:
        heartbeats.beat(_HOLDS + vault.key_id(vault.master_keys()[0]))


def _rotate_supplied(actor: Actor, reason: str, unwrapped: bool) -> Rotation:
    keys = list(dict.fromkeys(vault.master_keys()))
    wrapped = bool(vault.wrapped_by(keys[0]))
    to_wrap = bool(vault.wrapping_key()) and not unwrapped
    if len(keys) == 1 or wrapped != to_wrap:
        maker = "quath new_master_key" if to_wrap else "openssl rand -base64 32"
        raise OperationError(
            f"You supply the master key, so put a new one ({maker}) before the "
            "old one in its file or variable, on every node, and run this again."
            + (" To leave the token, add --unwrapped." if to_wrap else "")
        )
    running = Heartbeat.objects.filter(
        name__startswith=_HOLDS, finished_at__gt=timezone.now() - _STILL_RUNNING
    )
    if running.exclude(name=_HOLDS + vault.key_id(keys[0])).exists():
        raise OperationError(
            "A server is running without the new key first in QUATH_MASTER_KEY. Restart it with "
            f"both keys, wait {_STILL_RUNNING.seconds} seconds, and run this again."
        )
    return Rotation(vault.key_id(keys[0]), _reseal(actor, keys, reason), None, wrapped)


def _reseal(actor: Actor, keys: list[bytes], reason: str) -> int:
    with transaction.atomic():
        if resealed := vault.reseal(keys):
            details = {
                when: {"key_id": vault.key_id(key), "wrapped": bool(vault.wrapped_by(key))}
                for when, key in (("before", keys[1]), ("after", keys[0]))
            }
            record(Action.SERVER_ROTATE_MASTER_KEY, actor, SERVER, details, reason=reason)
    return resealed


def _write(path: Path, keys: list[bytes]) -> None:
    # Through a link, so that a key kept on another volume stays there.
    write_private(path.resolve(), vault.master_key_text(keys).encode())
