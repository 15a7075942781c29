"""A scratch installation, and a large fleet put straight into its tables.

    with scratch_installation(database_url) as environment:  # Sets Django up in this process.
        seed(devices=100_000, tokens=1_000_000)

Import Quath's models only inside that block. `environment` is for `quath` subprocesses. Keys and
tokens follow from a device's number, so that load can fall on all of them without their being held.
"""

import hashlib
import os
import random
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Any, NamedTuple
from uuid import UUID

import django
from django.db import connection, connections, transaction

from protocol.keys import PrivateKey
from protocol.permissions import NO_PERMISSIONS, code_in
from protocol.server.check import token_hash
from protocol.server.records import DAY
from protocol.signatures.keys import key_id, request_key
from protocol.suites import DEFAULT_DEVICE_SUITE, SUITES, Suite
from protocol.tokens import PROTOCOL_VERSION, Token
from tests.support.environment import forget_installation, scratch_database

Row = dict[str, Any]
# Clear of the rows that the installation makes for itself.
_FIRST_KEY_ID = 1_000_000_000
_MODELS = ("Infusion pump", "Patient monitor", "Ventilator", "Ultrasound scanner")


class Issuance(NamedTuple):
    """The seeded tokens were issued a millisecond apart, by each device in turn."""

    devices: int
    first_at: float

    def time_of(self, device: int, protocol_time: int) -> float:
        return self.first_at + (protocol_time * self.devices + device) / 1000


@contextmanager
def scratch_environment(database_url: str | None) -> Iterator[dict[str, str]]:
    """On SQLite, or in a new database on the PostgreSQL server that is named."""
    forget_installation()
    with ExitStack() as stack:
        home = stack.enter_context(tempfile.TemporaryDirectory(prefix="quath-"))
        settings = {"QUATH_HOME": home, "DJANGO_SETTINGS_MODULE": "quath_site.settings"}
        if database_url:
            settings["DATABASE_URL"] = stack.enter_context(scratch_database(database_url))
        yield os.environ | settings


def install(environment: dict[str, str]) -> None:
    """Sets Django up, so once a process."""
    os.environ.update(environment)
    django.setup()
    from registry.operations import installation

    installation.prepare()


@contextmanager
def scratch_installation(database_url: str | None = None) -> Iterator[dict[str, str]]:
    with scratch_environment(database_url) as environment:
        install(environment)
        try:
            yield environment
        finally:
            connections.close_all()


def _derived(*labels: object) -> bytes:
    return hashlib.sha3_256(repr(labels).encode()).digest()


def device_id(number: int) -> UUID:
    return UUID(bytes=_derived("id", number)[:16], version=4)


def device_key(number: int, suite: Suite) -> PrivateKey:
    return PrivateKey(suite, _derived("key", number))


def seeded_token(number: int, protocol_time: int, suite: Suite, permissions: bytes) -> Token:
    payload = _derived("token", number, protocol_time)
    return Token(PROTOCOL_VERSION, suite.id, device_id(number), permissions, protocol_time, payload)


def seed(
    devices: int,
    tokens: int = 0,
    *,
    suite: Suite = DEFAULT_DEVICE_SUITE,
    permissions: bytes = NO_PERMISSIONS,
    tokens_expire_in: float = 3600,
    columns: Callable[[int], Row] = lambda number: {},
    attributes: Callable[[int], Row] = lambda number: {},
) -> Issuance:
    """Working devices with keys up to 85 days old. `columns` overrides a device's, by number."""
    from registry import models
    from registry.events.actors import operator_actor
    from registry.models.clients import Attributes
    from registry.operations import administrators

    key = PrivateKey.generate(SUITES["ml-dsa-87"]).public_key
    shared = {
        "registered_by_id": administrators.add_key_holder(operator_actor(), "seed", key).id.hex,
        "group_id": models.Group.objects.get(name=models.DEFAULT_GROUP).id,
        "suite": suite.id,
        "protocol_time": -(-tokens // max(devices, 1)),
    }
    ids = [device_id(number).hex for number in range(devices)]
    with _roomy(), transaction.atomic():
        _insert(models.Identity, ({"id": one} for one in ids))
        _insert(models.Key, (_key(number, one, suite) for number, one in enumerate(ids)))
        _insert(models.Client, (_client(n, one) | shared | columns(n) for n, one in enumerate(ids)))
        _insert(
            Attributes, (_searched(n, one, columns(n), attributes(n)) for n, one in enumerate(ids))
        )
        # None is issued in the future, where it would have no age to sign with.
        lifetime = max(tokens_expire_in, 3600)
        issuance = Issuance(devices, time.time() + tokens_expire_in - lifetime - tokens / 1000)
        _insert(models.Token, _tokens(ids, tokens, suite, permissions, issuance, lifetime))
    with connection.cursor() as cursor:
        postgresql = connection.vendor == "postgresql"
        cursor.execute("VACUUM ANALYZE" if postgresql else "PRAGMA wal_checkpoint(TRUNCATE)")
    return issuance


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
        if field.column in first or not (field.primary_key or field.has_db_default())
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


def _key(number: int, owner: str, suite: Suite) -> Row:
    key = device_key(number, suite).public_key
    return {
        "id": _FIRST_KEY_ID + number,
        "digest": hashlib.sha3_256(key.raw).digest(),
        "fingerprint": key.fingerprint.hex(),
        "suite": suite.id,
        "raw": key.raw,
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
        "key_origin": "cycle",
        "key_installed_at": now - random.uniform(0, 85 * DAY),
        "key_share": random.uniform(0.95, 1),
        "claimed": True,
        "last_contact_at": now - random.uniform(0, 2400),
    }


def _searched(number: int, client_id: str, columns: Row, attributes: Row) -> Row:
    from registry.store.descriptions import TEXT_FIELDS, Description

    given = _client(number, client_id) | columns
    texts = {field: given.get(field, "") for field in TEXT_FIELDS}
    row = Description(**texts, attributes=attributes).attributes_row(UUID(client_id))
    return {"client_id": client_id, "name": row.name, "words": row.words, "content": row.content}


def _tokens(
    ids: list[str],
    count: int,
    suite: Suite,
    permissions: bytes,
    issuance: Issuance,
    lifetime: float,
) -> Iterator[Row]:
    from registry.keys import request_keys

    for number in range(count):
        protocol_time, device = divmod(number, len(ids))
        token = seeded_token(device, protocol_time, suite, permissions)
        issued_at, request_key_id = issuance.time_of(device, protocol_time), key_id(token)
        yield {
            "token_hash": token_hash(token),
            "preview_hash": random.randbytes(suite.hash_size),
            "client_id": ids[device],
            "key_id": _FIRST_KEY_ID + device,
            "protocol_time": protocol_time,
            "permissions": permissions,
            "epoch": 0,
            "issued_at": issued_at,
            "expires_at": issued_at + lifetime,
            "request_key_id": request_key_id,
            "request_key": request_keys.seal(request_key(token), request_key_id, token.client_id),
            "code": code_in(permissions),
        }
