"""Backing up and restoring an installation that keeps its data in SQLite."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from django.conf import settings
from django.db import connection
from django.utils import timezone
from filelock import FileLock

from protocol.host.storage import open_private, sync_directory
from registry.errors import MasterKeyError, OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import SERVER, record
from registry.keys import vault
from registry.models import Secret
from registry.operations import installation, restores
from registry.restoring import archive, replaced, trail
from registry.restoring.in_use import home_in_use
from registry.roles import Capability

_CHECKPOINT = "audit-checkpoint"


def back_up(actor: Actor, path: Path, *, with_master_key: bool = True) -> dict[str, object]:
    """The server may be running. `path` appears only once it is whole and on the disk."""
    actor.require(Capability.MANAGE_KEYS)
    database = _database_file()
    if os.path.lexists(path):
        raise OperationError(f"{path} already exists. Name a new file.")
    if not path.parent.is_dir():
        raise OperationError(f"There is no folder {path.parent}.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".quath-backup-") as scratch:
        copy, packed = Path(scratch, archive.DATABASE), Path(scratch, "backup")
        # A rotation of the master key takes this lock, so the key and the copy match.
        with FileLock(settings.QUATH_HOME / "start-up.lock"):
            made_at, keys = timezone.now(), vault.master_keys()
            # A backup with the wrong key would be found out only when it is needed.
            for secret in Secret.objects.all():
                vault.unseal(secret, keys)
            _snapshot(database, copy)
        _require_sound(copy, "The database")
        with open(packed, "xb", opener=open_private) as file:
            key_text = vault.master_key_text(keys) if with_master_key else None
            archive.write(file, copy, key_text, made_at)
        _move(packed, path)
    details = {
        "file": str(path.absolute()),
        "bytes": path.stat().st_size,
        "holds_master_key": with_master_key,
        "master_key_id": vault.key_id(keys[0]),
    }
    record(Action.SERVER_BACK_UP, actor, SERVER, details)
    return details | {"made_at": made_at.isoformat()}


def restore(actor: Actor, path: Path, *, replace: bool = False) -> dict[str, object]:
    """All the work is done on a copy, so no failure leaves an unsettled database in place."""
    actor.require(Capability.MANAGE_KEYS)
    database, home = _database_file(), settings.QUATH_HOME
    with home_in_use(alone=True), ExitStack() as stack:
        had_database = database.exists()
        if had_database and not replace:
            raise OperationError(
                f"{database} already exists. Add --replace to set it aside and restore."
            )
        scratch = tempfile.TemporaryDirectory(dir=database.parent, prefix=".quath-restore-")
        stage = Path(stack.enter_context(scratch))
        archive.unpack(path, stage)
        _require_sound(stage / archive.DATABASE, "The backup's database")
        present_keys = _present_master_keys()
        uses_own_key = (stage / archive.MASTER_KEY).exists()
        uses_own_key &= not settings.QUATH_MASTER_KEY_IS_SUPPLIED
        with suppress(FileNotFoundError):
            shutil.copy(home / _CHECKPOINT, stage)
        with _working_in(stage, uses_own_key):
            result = _settle(actor, database if had_database else None, present_keys)
        result["set_aside_in"] = _swap(stage, database, uses_own_key)
        return result


def _settle(actor: Actor, old: Path | None, old_keys: list[bytes]) -> dict[str, object]:
    end = trail.ending()
    installation.prepare()
    later, note = None, "There was none."
    if old:
        try:
            later = replaced.read(str(old), end, old_keys + vault.master_keys(), need_keys=False)
            note = f"Read in part. {later.faults[0]}" if later.faults else "Read."
        except OperationError as error:
            note = str(error)
    return restores.settle(actor, end.time, later) | {"replaced_database": note}


def _swap(stage: Path, database: Path, with_master_key: bool) -> str | None:
    """The old database leaves first and the new one comes last, so none meets a wrong key."""
    key_file, checkpoint = settings.QUATH_MASTER_KEY_FILE, settings.QUATH_HOME / _CHECKPOINT
    files = [Path(f"{database}{ending}") for ending in ("", "-wal", "-shm")]
    aside = None
    if any(
        file.exists() for file in (*files, checkpoint, settings.QUATH_HOME / archive.MASTER_KEY)
    ):
        prefix = f"before-restore-{timezone.now():%Y%m%d-%H%M%S}-"
        aside = tempfile.mkdtemp(prefix=prefix, dir=database.parent)
    for file in (*files, checkpoint):
        if aside and file.exists():
            _move(file, Path(aside, file.name))
    if aside and key_file.exists() and not settings.QUATH_MASTER_KEY_IS_SUPPLIED:
        shutil.copy(key_file, stage / "old.key")
        _move(stage / "old.key", Path(aside, key_file.name))
    if with_master_key:
        # Through a link, so that a key kept on another volume stays there.
        _move(stage / archive.MASTER_KEY, key_file.resolve())
    if (stage / _CHECKPOINT).exists():
        _move(stage / _CHECKPOINT, checkpoint)
    _move(stage / archive.DATABASE, database)
    return aside


@contextmanager
def _working_in(stage: Path, uses_own_key: bool) -> Iterator[None]:
    name, home = connection.settings_dict["NAME"], settings.QUATH_HOME
    key_file = settings.QUATH_MASTER_KEY_FILE
    connection.close()
    connection.settings_dict["NAME"], settings.QUATH_HOME = str(stage / archive.DATABASE), stage
    if uses_own_key:
        settings.QUATH_MASTER_KEY_FILE = stage / archive.MASTER_KEY
    try:
        yield
        with connection.cursor() as cursor:
            # Closing would do the same, but says nothing if the disk is full.
            cursor.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    finally:
        connection.close()
        connection.settings_dict["NAME"], settings.QUATH_HOME = name, home
        settings.QUATH_MASTER_KEY_FILE = key_file


def _database_file() -> Path:
    if connection.vendor != "sqlite":
        raise OperationError(
            "This command is for SQLite. On PostgreSQL, use pg_dump, pg_restore and "
            "`quath after_restore`, as docs/backup.md shows."
        )
    # Through a link, so that a database kept on another volume stays there.
    return Path(connection.settings_dict["NAME"]).resolve()


def _present_master_keys() -> list[bytes]:
    try:
        return vault.master_keys()
    except MasterKeyError:
        return []


def _snapshot(database: Path, copy: Path) -> None:
    """One read transaction, which holds up no writer. Unlike a page copy, it omits erased keys."""
    copy.touch(mode=0o600)
    try:
        with closing(sqlite3.connect(database, timeout=20)) as source:
            source.execute("VACUUM INTO ?", [str(copy)])
    except sqlite3.Error as error:
        raise OperationError(f"The database could not be copied: {error}.") from None


def _require_sound(file: Path, what: str) -> None:
    try:
        with closing(sqlite3.connect(file)) as database:
            (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    except sqlite3.Error as error:
        verdict = str(error)
    if verdict != "ok":
        raise OperationError(f"{what} is damaged: {' '.join(verdict.split())}.")


def _move(source: Path, target: Path) -> None:
    _sync(source)
    # Between file systems this copies, so the target needs its own sync.
    shutil.move(source, target)
    _sync(target)
    sync_directory(target.parent)


def _sync(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())
