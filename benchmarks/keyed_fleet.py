"""A fleet whose every device can stamp and every token can be checked, copied into PostgreSQL.

Keys and tokens follow from a device's number, so that load can fall on all of them evenly without
the benchmark holding them.
"""

import hashlib
import time
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import chain
from typing import Any
from uuid import UUID

import psycopg
from psycopg import sql

from protocol.keys import PrivateKey
from protocol.permissions import permissions_for
from protocol.server.check import token_hash
from protocol.suites import SUITES
from protocol.tokens import PROTOCOL_VERSION, Token

SUITE = SUITES["ml-dsa-44"]
CODE = "telemetry"
PERMISSIONS = permissions_for(CODE)
TOKENS_A_DEVICE = 10
# Clear of the rows that the installation makes for itself.
_FIRST_KEY_ID = 1_000_000

Row = dict[str, object]


def _derived(*labels: object) -> bytes:
    return hashlib.sha3_256(repr(labels).encode()).digest()


def device_id(device: int) -> UUID:
    return UUID(bytes=_derived("id", device)[:16], version=4)


def device_key(device: int) -> PrivateKey:
    return PrivateKey(SUITE, _derived("key", device))


def seeded_token(device: int, protocol_time: int) -> Token:
    payload = _derived("token", device, protocol_time)
    return Token(PROTOCOL_VERSION, SUITE.id, device_id(device), PERMISSIONS, protocol_time, payload)


def seed(database_url: str, devices: int, administrator_id: str) -> None:
    """For a prepared database. Each device's next protocol time is `TOKENS_A_DEVICE`."""
    with psycopg.connect(database_url, autocommit=True) as connection:
        (group_id,) = connection.execute("SELECT id FROM registry_group").fetchone() or ()
        _copy(connection, "identity", ({"id": device_id(number)} for number in range(devices)))
        _copy(connection, "key", map(_key, range(devices)))
        owners = {"group_id": group_id, "registered_by_id": administrator_id}
        _copy(connection, "client", (_client(number) | owners for number in range(devices)))
        _copy(connection, "token", _tokens(devices))
        connection.execute("VACUUM ANALYZE")


def _copy(connection: psycopg.Connection[Any], model: str, rows: Iterable[Row]) -> None:
    rows = iter(rows)
    first = next(rows)
    statement = sql.SQL("COPY {} ({}) FROM STDIN").format(
        sql.Identifier(f"registry_{model}"), sql.SQL(", ").join(map(sql.Identifier, first))
    )
    with connection.cursor().copy(statement) as copy:
        for row in chain([first], rows):
            copy.write_row(tuple(row.values()))


def _key(device: int) -> Row:
    key = device_key(device).public_key
    return {
        "id": _FIRST_KEY_ID + device,
        "digest": hashlib.sha3_256(key.raw).digest(),
        "fingerprint": key.fingerprint.hex(),
        "suite": SUITE.id,
        "raw": key.raw,
        "owner_id": device_id(device),
        "origin": "cycle",
        "installed_at": datetime.now(UTC),
    }


def _client(device: int) -> Row:
    counters = ("reenrolments", "token_epoch", "stamp_minute", "stamps_in_minute", "version")
    return dict.fromkeys(counters, 0) | {
        "id": device_id(device),
        "name": f"Infusion pump {device}",
        "serial": f"{device:08}",
        "model": "IP-9",
        "location": f"Ward {device % 40}",
        "registered_at": datetime.now(UTC),
        "state": "active",
        "key_id": _FIRST_KEY_ID + device,
        "suite": SUITE.id,
        "key_origin": "cycle",
        "key_installed_at": time.time(),
        "key_share": 1,
        "key_phase": "fresh",
        "claimed": True,
        "cycle_ordered": False,
        "protocol_time": TOKENS_A_DEVICE,
        "last_contact_at": time.time(),
    }


def _tokens(devices: int) -> Iterator[Row]:
    now = time.time()
    for protocol_time in range(TOKENS_A_DEVICE):
        for device in range(devices):
            token = seeded_token(device, protocol_time)
            yield {
                "token_hash": token_hash(token),
                "preview_hash": _derived("preview", device, protocol_time),
                "client_id": token.client_id,
                "key_id": _FIRST_KEY_ID + device,
                "protocol_time": protocol_time,
                "permissions": PERMISSIONS,
                "epoch": 0,
                "issued_at": now,
                "expires_at": now + 86_400,
                "revoked": False,
            }
