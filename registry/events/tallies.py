"""Counting in memory, and writing in batches, what is too frequent for an event each.

A process that is killed loses the counts of its last `FLUSH_SECONDS`.

In a large fleet nearly every check is a row of its own, and on PostgreSQL a row costs as much as
the check's query. So there a busy process writes one sheet, and a worker adds up many at once.
"""

import json
import logging
import threading
import time
from collections import Counter
from datetime import UTC, datetime
from typing import Any

from django.db import Error, connection, transaction
from django.utils import timezone

from registry.database.statements import Statement
from registry.events.proofs import Proofs
from registry.models import Tally, TallySheet

FLUSH_SECONDS = 5
# Further sources in one minute share a row, so that many addresses cannot fill the disk either.
MAX_SOURCES_A_MINUTE = 100
OTHER_SOURCES = "other"
#: A flush with more rows of checks than this puts them on a sheet.
MAX_CHECK_ROWS = 500
SHEET_SECONDS = 300

_CHECK, _EXCHANGE, _REJECTION = map(
    str, (Tally.Kind.CHECK, Tally.Kind.EXCHANGE, Tally.Kind.REJECTION)
)
_UPSERT = """
    INSERT INTO registry_tally (kind, start, subject, detail, outcome, count)
    {rows}
    ON CONFLICT (kind, start, subject, detail, outcome)
    DO UPDATE SET count = registry_tally.count + excluded.count
"""
_ONE_ROW = "VALUES (%s, %s, %s, %s, %s, %s)"
# A busy fleet has about as many rows as checks, so PostgreSQL takes them all as one JSON array.
_MANY_ROWS = """
    SELECT r->>0, to_timestamp((r->>1)::bigint), r->>2, r->>3, r->>4, (r->>5)::bigint
    FROM jsonb_array_elements($1::text::jsonb) AS r
"""
_UPSERT_MANY = Statement(f"WITH done AS ({_UPSERT.format(rows=_MANY_ROWS)}) SELECT 1")
_ROWS_A_STATEMENT = 2000
_SHEETS_AT_ONCE = 120
_HOUR = 3600

#: Kind, start, subject, detail and outcome.
Key = tuple[str, int, str, str, str]

logger = logging.getLogger(__name__)


class Tallies:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts: dict[Key, int] = {}
        self._proofs = Proofs()
        self._minute = 0
        self._sources: Counter[str] = Counter()

    def count_check(self, client_id: str, service: str, outcome: str) -> None:
        self._add(_CHECK, _HOUR, client_id, service, outcome)

    def count_exchange(self, request_name: str, outcome: str) -> None:
        self._add(_EXCHANGE, _HOUR, "", request_name, outcome)

    def count_rejection(self, source: str, route: str, outcome: str) -> None:
        minute = int(time.time() // 60)
        with self._lock:
            if minute != self._minute:
                self._minute, self._sources = minute, Counter()
            if source not in self._sources and len(self._sources) >= MAX_SOURCES_A_MINUTE:
                source = OTHER_SOURCES
            self._sources[source] += 1
        self._add(_REJECTION, 60, source, route, outcome)

    def rejections_this_minute(self, source: str) -> int:
        """As this process has seen them."""
        return self._sources[source if source in self._sources else OTHER_SOURCES]

    def flush(self) -> None:
        """Counts that cannot be written are kept for the next try."""
        with self._lock:
            counts, self._counts = self._counts, {}
        direct, sheet = _divide(counts)
        self._proofs.note(direct)
        if not counts:
            return
        try:
            with transaction.atomic():
                _upsert(direct)
                if sheet:
                    sheet.save()
        except Error:
            logger.warning("Counts could not be written, and are kept for the next try")
            connection.close()
            with self._lock:
                self._counts = dict(Counter(self._counts) + Counter(counts))

    def add_up_sheets(self, *, early: bool = False) -> None:
        """All of them, once any is due."""
        if not (early or TallySheet.objects.filter(due_at__lte=timezone.now()).exists()):
            return
        ids = list(TallySheet.objects.order_by("id").values_list("id", flat=True))
        for first in range(0, len(ids), _SHEETS_AT_ONCE):
            counts: Counter[Key] = Counter()
            with transaction.atomic():
                for one in ids[first : first + _SHEETS_AT_ONCE]:
                    for sheet in TallySheet.objects.select_for_update().filter(id=one):
                        for *key, count in json.loads(sheet.rows):
                            counts[tuple(key)] += count
                        sheet.delete()
                _upsert(counts)
            self._proofs.note(counts)

    def start_flushing(self) -> None:
        def flush_for_ever() -> None:
            while True:
                time.sleep(FLUSH_SECONDS)
                self.flush()

        threading.Thread(target=flush_for_ever, name="tallies", daemon=True).start()

    def _add(self, kind: str, period: int, subject: str, detail: str, outcome: str) -> None:
        key = (kind, int(time.time()) // period * period, subject, detail, outcome)
        with self._lock:
            self._counts[key] = self._counts.get(key, 0) + 1


def _divide(counts: dict[Key, int]) -> tuple[dict[Key, int], TallySheet | None]:
    checks = [(*key, count) for key, count in counts.items() if key[0] == _CHECK]
    if len(checks) <= MAX_CHECK_ROWS or connection.vendor != "postgresql":
        return counts, None
    # No later than its hour ends, or that hour's event would lack these.
    due = min(time.time() + SHEET_SECONDS, min(row[1] for row in checks) + _HOUR)
    sheet = TallySheet(due_at=datetime.fromtimestamp(due, UTC), rows=json.dumps(checks))
    return {key: count for key, count in counts.items() if key[0] != _CHECK}, sheet


def _upsert(counts: dict[Key, int]) -> None:
    # One order of rows in every process, so that two flushes cannot deadlock.
    rows = [(*key, count) for key, count in sorted(counts.items())]
    if connection.vendor == "postgresql":
        for first in range(0, len(rows), _ROWS_A_STATEMENT):
            _UPSERT_MANY.run(json.dumps(rows[first : first + _ROWS_A_STATEMENT]))
        return
    adapt = connection.ops.adapt_datetimefield_value
    starts = {start: adapt(datetime.fromtimestamp(start, UTC)) for start in {r[1] for r in rows}}
    with connection.cursor() as cursor:
        dated: list[Any] = [(kind, starts[start], *rest) for kind, start, *rest in rows]
        cursor.executemany(_UPSERT.format(rows=_ONE_ROW), dated)


tallies = Tallies()
