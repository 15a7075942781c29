"""A scratch installation, and a large fleet put straight into its tables.

    with scratch_installation(database_url) as environment:  # Sets Django up in this process.
        seed(devices=100_000, tokens=1_000_000)

Import Quath's models only inside that block. `environment` is for `quath` subprocesses. The seeded
keys are random bytes of the right size, so these devices cannot stamp.
"""

import hashlib
import os
import random
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Any
from urllib.parse import urlsplit
from uuid import UUID, uuid4

import django
import psycopg
from django.db import connection, connections, transaction

from protocol.keys import PrivateKey
from protocol.server.records import DAY
from protocol.suites import DEFAULT_DEVICE_SUITE as SUITE
from protocol.suites import SUITES

Row = dict[str, Any]
# Clear of the rows that the installation makes for itself.
_FIRST_KEY_ID = 1_000_000_000
_MODELS = ("Infusion pump", "Patient monitor", "Ventilator", "Ultrasound scanner")


@contextmanager
def scratch_installation(database_url: str | None = None) -> Iterator[dict[str, str]]:
    """On SQLite, or in a new database on the PostgreSQL server that is named. Once a process."""
    with ExitStack() as stack:
        for name in list(os.environ):
            if name.startswith(("QUATH_", "DATABASE_URL", "REDIS_URL", "CELERY_")):
                del os.environ[name]
        os.environ["QUATH_HOME"] = stack.enter_context(tempfile.TemporaryDirectory(prefix="quath-"))
        os.environ["DJANGO_SETTINGS_MODULE"] = "quath_site.settings"
        if database_url:
            os.environ["DATABASE_URL"] = stack.enter_context(scratch_database(database_url))
        django.setup()
        stack.callback(connections.close_all)
        from registry.operations import installation

        installation.prepare()
        yield dict(os.environ)


@contextmanager
def scratch_database(server_url: str) -> Iterator[str]:
    name = f"quath_bench_{uuid4().hex}"
    with psycopg.connect(server_url, autocommit=True) as server:
        server.execute(f"CREATE DATABASE {name}")
    try:
        yield urlsplit(server_url)._replace(path=f"/{name}").geturl()
    finally:
        with psycopg.connect(server_url, autocommit=True) as server:
            server.execute(f"DROP DATABASE {name} WITH (FORCE)")


def device_id(number: int) -> UUID:
    return UUID(bytes=hashlib.sha3_256(b"%d" % number).digest()[:16], version=4)


def seed(
    devices: int,
    tokens: int = 0,
    *,
    tokens_expire_in: float = 3600,
    columns: Callable[[int], Row] = lambda number: {},
) -> None:
    """Working devices with keys up to 85 days old. `columns` overrides a device's, by number."""
    from registry.events.actors import operator_actor
    from registry.models import DEFAULT_GROUP, Client, Group, Identity, Key, Token
    from registry.operations import administrators

    key = PrivateKey.generate(SUITES["ml-dsa-87"]).public_key
    owners = {
        "registered_by_id": administrators.add_key_holder(operator_actor(), "seed", key).id.hex,
        "group_id": Group.objects.get(name=DEFAULT_GROUP).id,
    }
    ids = [device_id(number).hex for number in range(devices)]
    with _roomy(), transaction.atomic():
        _insert(Identity, ({"id": one} for one in ids))
        _insert(Key, (_key(number, one) for number, one in enumerate(ids)))
        _insert(Client, (_client(n, one) | owners | columns(n) for n, one in enumerate(ids)))
        _insert(Token, _tokens(ids, tokens, time.time() + tokens_expire_in))
    with connection.cursor() as cursor:
        postgresql = connection.vendor == "postgresql"
        cursor.execute("VACUUM ANALYZE" if postgresql else "PRAGMA wal_checkpoint(TRUNCATE)")


@contextmanager
def _roomy() -> Iterator[None]:
    """Closing the connection afterwards gives the measured work SQLite's usual cache again."""
    if connection.vendor == "sqlite":
        connection.cursor().execute("PRAGMA cache_size = -400000")
    yield
    connection.close()


def _insert(model: Any, rows: Iterable[Row]) -> None:
    """Columns that the first row leaves out get their field's default."""
    rows = iter(rows)
    first = next(rows, None)
    if first is None:
        return
    defaults = {
        field.column: field.get_db_prep_save(field.get_default(), connection)
        for field in model._meta.concrete_fields
        if not field.primary_key or field.column in first
    }
    values = (tuple((defaults | row).values()) for row in chain([first], rows))
    target = f"{model._meta.db_table} ({', '.join(defaults)})"
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            with cursor.copy(f"COPY {target} FROM STDIN") as copy:
                for row in values:
                    copy.write_row(row)
            return
        marks = ", ".join(["%s"] * len(defaults))
        while some := list(islice(values, 10_000)):
            cursor.executemany(f"INSERT INTO {target} VALUES ({marks})", some)


def _key(number: int, owner: str) -> Row:
    return {
        "id": _FIRST_KEY_ID + number,
        "digest": random.randbytes(32),
        "fingerprint": random.randbytes(32).hex(),
        "suite": SUITE.id,
        "raw": random.randbytes(SUITE.public_key_size),
        "owner_id": owner,
        "origin": "cycle",
    }


def _client(number: int, client_id: str) -> Row:
    now, model = time.time(), _MODELS[number % len(_MODELS)]
    return {
        "id": client_id,
        "name": f"{model} {number}",
        "serial": f"{number:08}",
        "model": model,
        "location": f"Ward {number % 40}",
        "key_id": _FIRST_KEY_ID + number,
        "suite": SUITE.id,
        "key_origin": "cycle",
        "key_installed_at": now - random.uniform(0, 85 * DAY),
        "key_share": random.uniform(0.95, 1),
        "claimed": True,
        "last_contact_at": now - random.uniform(0, 2400),
    }


def _tokens(ids: list[str], count: int, last_expiry: float) -> Iterator[Row]:
    """Issued a millisecond apart, by each device in turn."""
    for number in range(count):
        protocol_time, device = divmod(number, len(ids))
        expires_at = last_expiry - (count - number) / 1000
        yield {
            "token_hash": random.randbytes(SUITE.hash_size),
            "preview_hash": random.randbytes(SUITE.hash_size),
            "client_id": ids[device],
            "key_id": _FIRST_KEY_ID + device,
            "protocol_time": protocol_time,
            "permissions": bytes(16),
            "epoch": 0,
            "issued_at": expires_at - 3600,
            "expires_at": expires_at,
        }
