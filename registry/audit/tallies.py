"""Counting in memory, and writing in batches, what is too frequent for an event each.

A process that is killed loses the counts of its last `FLUSH_SECONDS`.
"""

import logging
import threading
import time
from collections import Counter
from datetime import UTC, datetime

from django.db import Error, connection, transaction

from registry.models import Tally

FLUSH_SECONDS = 5
# Further sources in one minute share a row, so that many addresses cannot fill the disk either.
MAX_SOURCES_A_MINUTE = 100
OTHER_SOURCES = "other"

_CHECK, _EXCHANGE, _REJECTION = map(
    str, (Tally.Kind.CHECK, Tally.Kind.EXCHANGE, Tally.Kind.REJECTION)
)
_UPSERT = """
    INSERT INTO registry_tally (kind, start, subject, detail, outcome, count)
    VALUES (%s, %s, %s, %s, %s, %s)
    ON CONFLICT (kind, start, subject, detail, outcome)
    DO UPDATE SET count = registry_tally.count + excluded.count
"""

logger = logging.getLogger(__name__)


class Tallies:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._counts: Counter[tuple[str, int, str, str, str]] = Counter()
        self._minute = 0
        self._sources: Counter[str] = Counter()

    def count_check(self, client_id: str, service: str, outcome: str) -> None:
        self._add(_CHECK, 3600, client_id, service, outcome)

    def count_exchange(self, request_name: str, outcome: str) -> None:
        self._add(_EXCHANGE, 3600, "", request_name, outcome)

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
            counts, self._counts = self._counts, Counter()
        if not counts:
            return
        adapt = connection.ops.adapt_datetimefield_value
        # One order of rows in every process, so that two flushes cannot deadlock.
        rows = [
            (kind, adapt(datetime.fromtimestamp(start, UTC)), *names, count)
            for (kind, start, *names), count in sorted(counts.items())
        ]
        try:
            with transaction.atomic(), connection.cursor() as cursor:
                cursor.executemany(_UPSERT, rows)
        except Error:
            logger.warning("Counts could not be written, and are kept for the next try")
            connection.close()
            with self._lock:
                self._counts.update(counts)

    def start_flushing(self) -> None:
        def flush_for_ever() -> None:
            while True:
                time.sleep(FLUSH_SECONDS)
                self.flush()

        threading.Thread(target=flush_for_ever, name="tallies", daemon=True).start()

    def _add(self, kind: str, period: int, subject: str, detail: str, outcome: str) -> None:
        key = (kind, int(time.time()) // period * period, subject, detail, outcome)
        with self._lock:
            self._counts[key] += 1


tallies = Tallies()
