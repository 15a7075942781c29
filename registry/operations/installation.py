"""Making an installation ready: tables, master key and server keys. Nodes may do so at once."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from django.conf import settings
from django.core.management import call_command
from django.db import connection, transaction
from django.db.migrations.executor import MigrationExecutor
from filelock import FileLock

from protocol.host.storage import write_private
from registry.audit import start as audit_trail
from registry.errors import OperationError
from registry.events.actors import system_actor
from registry.keys import vault
from registry.models import DEFAULT_GROUP, Group, Secret, ServerKey
from registry.operations import server_keys

_SESSION_SECRET = "session-secret"  # noqa: S105
_ADVISORY_LOCK = int.from_bytes(b"quath")


def prepare(*, upgrade: bool = True) -> None:
    """Without `upgrade`, an older release's database is refused, as it may still be serving."""
    with _start_up_lock():
        _migrate(upgrade)
        create_missing()


def create_missing() -> None:
    _check_master_key()
    audit_trail.create_missing()
    Group.objects.get_or_create(name=DEFAULT_GROUP)
    if not Secret.objects.filter(name=_SESSION_SECRET).exists():
        vault.put(_SESSION_SECRET, secrets.token_bytes(48))
    server_keys.create_missing(system_actor("start-up"))


def session_secret() -> str:
    """Django's SECRET_KEY: the same on every node, and through a master-key rotation."""
    return vault.get(_SESSION_SECRET).hex()


@contextmanager
def _start_up_lock() -> Iterator[None]:
    with FileLock(settings.QUATH_HOME / "start-up.lock"):
        if connection.vendor != "postgresql":
            # SQLite gives its side files the mode of this one.
            Path(connection.settings_dict["NAME"]).touch(mode=0o600)
            yield
            return
        # Held by a transaction and not by the session, so that it also works through PgBouncer.
        with transaction.atomic(), connection.cursor() as cursor:
            cursor.execute("SELECT pg_advisory_xact_lock(%s)", [_ADVISORY_LOCK])
            yield


def _migrate(upgrade: bool) -> None:
    executor = MigrationExecutor(connection)
    loader = executor.loader
    applied = {name for name in loader.applied_migrations if name[0] == "registry"}
    if applied - loader.disk_migrations.keys():
        raise OperationError("This database was made by a newer version of Quath. Install that.")
    if executor.migration_plan(loader.graph.leaf_nodes()):
        if applied and not upgrade:
            raise OperationError("The database needs an upgrade first: run `quath migrate`.")
        call_command("migrate", interactive=False, verbosity=0, skip_checks=True)


def _check_master_key() -> None:
    """A master key is made only for a database that has no secrets yet."""
    path = settings.QUATH_MASTER_KEY_FILE
    first_start = not Secret.objects.exists() and not ServerKey.objects.exists()
    if first_start and not settings.QUATH_MASTER_KEY_IS_SUPPLIED and not path.exists():
        write_private(path, vault.master_key_text([vault.new_master_key()]).encode())
    keys = vault.master_keys()
    for secret in Secret.objects.iterator():
        vault.unseal(secret, keys)
