"""Spending a signed request's nonce. The primary key decides between copies, on any node."""

import hashlib
import json
import time
from collections import Counter
from uuid import UUID

from django.db import transaction

from protocol.errors import QuathError
from protocol.server.store import SpendNonce
from registry.database.lanes import Together
from registry.database.links import Link
from registry.database.statements import Statement, thread_database
from registry.store.tokens import WRITES

#: For one device at one web process. It bounds the records that a device can leave.
MAX_A_MINUTE = 30_000
#: Seconds that a record outlasts its nonce: half for a slow check, and half for nodes' clocks.
MARGIN = 60
_DIGEST_SIZE = 16

Record = tuple[int, int, bytes, float]

_INSERT = "INSERT INTO registry_spentnonce (token_id, age, digest, fresh_until)"
_SPEND_ONE = Statement(
    f"{_INSERT} VALUES ($1::bigint, $2::bigint, $3::bytea, $4::float8) ON CONFLICT DO NOTHING"
)
_SPEND_MANY = Link(f"""
    {_INSERT} SELECT (r->>0)::bigint, (r->>1)::bigint, decode(r->>2, 'hex'), (r->>3)::float8
    FROM jsonb_array_elements($1::text::jsonb) AS r
    ON CONFLICT DO NOTHING RETURNING token_id, age, digest
""")  # noqa: S608


class TooManyRequests(QuathError):
    """The device has had `MAX_A_MINUTE` signed requests accepted. This one was not spent."""


class _Accepted:
    def __init__(self) -> None:
        self._minute, self._counts = 0, Counter[UUID]()

    def this_minute(self) -> Counter[UUID]:
        if (minute := int(time.time() // 60)) != self._minute:
            self._minute, self._counts = minute, Counter()
        return self._counts


_accepted = _Accepted()


async def spend(work: SpendNonce, token_id: int, client_id: UUID) -> bool:
    """Whether it was new. If so, its record is durable."""
    counts = _accepted.this_minute()
    if counts[client_id] >= MAX_A_MINUTE:
        raise TooManyRequests(f"a device may sign {MAX_A_MINUTE} requests a minute")
    digest = hashlib.sha256(work.nonce.encode()).digest()[:_DIGEST_SIZE]
    is_new = await _spend((token_id, work.age, digest, work.fresh_until))
    if time.time() > work.fresh_until + MARGIN / 2:
        # This process has stalled, and meanwhile the record of an earlier copy may have gone.
        raise TimeoutError("the check has taken too long to tell a replay")
    # Not a replay, or whoever captured one request could use up the device's share.
    counts[client_id] += is_new
    return is_new


async def _insert(records: list[Record]) -> list[bool]:
    if thread_database().vendor != "postgresql":
        return await WRITES.run(_insert_in_steps, records)
    # One order of rows in every process, so that two inserts cannot deadlock.
    rows = json.dumps(sorted(records), default=bytes.hex)
    new = dict.fromkeys(await _SPEND_MANY.write(rows), True)
    # Of copies in one batch, the first takes the row.
    return [new.pop(record[:3], False) for record in records]


def _insert_in_steps(records: list[Record]) -> list[bool]:
    with transaction.atomic():
        return [bool(_SPEND_ONE.change(*record)) for record in records]


_spend = Together(_insert)
