"""Rotating the master key. At every step, the keys on disk open every secret in the database."""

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


def rotate(actor: Actor, reason: str = "") -> Rotation:
    """Running it again finishes a rotation that was interrupted."""
    actor.require(Capability.MANAGE_KEYS)
    reason = clean_reason(reason)
    if settings.QUATH_MASTER_KEY_IS_SUPPLIED:
        return _rotate_supplied(actor, reason)
    path = settings.QUATH_MASTER_KEY_FILE
    # Start-up checks every secret under this lock, so it never sees half a rotation.
    with FileLock(settings.QUATH_HOME / "start-up.lock"):
        keys = vault.master_keys()
        if len(keys) == 1:
            keys.insert(0, vault.new_master_key())
            _write(path, keys)
        resealed = _reseal(actor, keys, reason)
        retired = path.with_name(f"retired-master-{vault.key_id(keys[1])}.key")
        _write(retired, keys[1:])
        _write(path, keys[:1])
    return Rotation(vault.key_id(keys[0]), resealed, retired)


def declare_held_key() -> None:
    """A running process cannot read a changed variable, so it says which key it started with."""
    if settings.QUATH_MASTER_KEY_TEXT:
        heartbeats.beat(_HOLDS + vault.key_id(vault.master_keys()[0]))


def _rotate_supplied(actor: Actor, reason: str) -> Rotation:
    keys = list(dict.fromkeys(vault.master_keys()))
    if len(keys) == 1:
        raise OperationError(
            "You supply the master key, so put a new one (openssl rand -base64 32) before the "
            "old one in its file or variable, on every node, and run this again."
        )
    running = Heartbeat.objects.filter(
        name__startswith=_HOLDS, finished_at__gt=timezone.now() - _STILL_RUNNING
    )
    if running.exclude(name=_HOLDS + vault.key_id(keys[0])).exists():
        raise OperationError(
            "A server is running without the new key first in QUATH_MASTER_KEY. Restart it with "
            f"both keys, wait {_STILL_RUNNING.seconds} seconds, and run this again."
        )
    return Rotation(vault.key_id(keys[0]), _reseal(actor, keys, reason), None)


def _reseal(actor: Actor, keys: list[bytes], reason: str) -> int:
    with transaction.atomic():
        if resealed := vault.reseal(keys):
            details = {
                "before": {"key_id": vault.key_id(keys[1])},
                "after": {"key_id": vault.key_id(keys[0])},
            }
            record(Action.SERVER_ROTATE_MASTER_KEY, actor, SERVER, details, reason=reason)
    return resealed


def _write(path: Path, keys: list[bytes]) -> None:
    # Through a link, so that a key kept on another volume stays there.
    write_private(path.resolve(), vault.master_key_text(keys).encode())
