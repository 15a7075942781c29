"""Making an installation ready: tables, master key and server keys. Nodes may do so at once."""

import logging
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from django.conf import settings
from django.core.management import call_command
from django.core.management.commands import migrate
from django.db import connection, transaction
from django.db.migrations.executor import MigrationExecutor
from django.db.migrations.recorder import MigrationRecorder
from filelock import FileLock

from protocol.host.storage import write_private
from registry.audit import privileges
from registry.audit import start as audit_trail
from registry.database.postgresql import requirements
from registry.errors import MasterKeyError, OperationError
from registry.events.actions import Action
from registry.events.actors import Actor, system_actor
from registry.events.writing import SERVER, record
from registry.keys import request_keys, vault
from registry.keys.hsm import TokenError, readers
from registry.models import DEFAULT_GROUP, Group, Secret, ServerKey
from registry.operations import server_keys

_SESSION_SECRET = "session-secret"  # noqa: S105

logger = logging.getLogger(__name__)


def prepare(*, upgrade: bool = True) -> None:
    """Without `upgrade`, an older release's database is refused, as it may still be serving."""
    with start_up_turn():
        readers.join()
        _migrate(upgrade)
        create_missing()


def create_missing() -> None:
    _check_master_key()
    audit_trail.create_missing()
    request_keys.create_missing()
    Group.objects.get_or_create(name=DEFAULT_GROUP)
    if not Secret.objects.filter(name=_SESSION_SECRET).exists():
        vault.put(_SESSION_SECRET, secrets.token_bytes(48))
    server_keys.create_missing(system_actor("start-up"))


def session_secret() -> str:
    """Django's SECRET_KEY: the same on every node, and through a master-key rotation."""
    return vault.get(_SESSION_SECRET).hex()


@contextmanager
def start_up_turn() -> Iterator[None]:
    """One process at a time, on any node, and only on a database that Quath can use."""
    with FileLock(settings.QUATH_HOME / "start-up.lock"):
        if connection.vendor != "postgresql":
            # SQLite gives its side files the mode of this one.
            Path(connection.settings_dict["NAME"]).touch(mode=0o600)
            yield
            return
        requirements.require_settings()
        with transaction.atomic():
            requirements.take_start_up_turn()
            # One that is already in use gets a warning at start.
            if not _applied():
                requirements.require_unicode()
            yield


@contextmanager
def upgrading(actor: Actor) -> Iterator[None]:
    """Refuses a newer version's database, and records any migration of one that was in use."""
    before = _applied()
    _require_known(before, MigrationExecutor(connection))
    with privileges.explained("The database's tables must be made or upgraded"):
        yield
    # The server's own role may be unable to.
    if connection.vendor == "postgresql" and not _is_behind(MigrationExecutor(connection)):
        audit_trail.guard()
    if before and (new := _applied() - before) and Secret.objects.exists():
        try:
            record(Action.SERVER_UPGRADE, actor, SERVER, {"migrations": sorted(new)})
        except MasterKeyError as error:
            logger.warning("The upgrade is not in the audit trail. %s", error)


def _applied() -> set[str]:
    applied = MigrationRecorder(connection).applied_migrations()
    return {name for app, name in applied if app == "registry"}


def _require_known(applied: set[str], executor: MigrationExecutor) -> None:
    if any(("registry", name) not in executor.loader.disk_migrations for name in applied):
        raise OperationError("This database was made by a newer version of Quath. Install that.")


def _is_behind(executor: MigrationExecutor) -> bool:
    return bool(executor.migration_plan(executor.loader.graph.leaf_nodes()))


def _migrate(upgrade: bool) -> None:
    executor, applied = MigrationExecutor(connection), _applied()
    _require_known(applied, executor)
    if _is_behind(executor):
        if applied and not upgrade:
            raise OperationError("The database needs an upgrade first: run `quath migrate`.")
        with upgrading(system_actor("start-up")):
            call_command(migrate.Command(), interactive=False, verbosity=0, skip_checks=True)


def _check_master_key() -> None:
    """A master key is made only for a database that has no secrets yet."""
    path = settings.QUATH_MASTER_KEY_FILE
    first_start = not Secret.objects.exists() and not ServerKey.objects.exists()
    if first_start and not settings.QUATH_MASTER_KEY_IS_SUPPLIED and not path.exists():
        write_private(path, vault.master_key_text([vault.new_master_key()]).encode())
    try:
        keys = vault.master_keys()
        for secret in Secret.objects.all():
            vault.unseal(secret, keys)
    except MasterKeyError as error:
        if not first_start and not isinstance(error, TokenError):
            error.args = (f"{error} If it is lost for good, see `quath after_lost_master_key`.",)
        raise
