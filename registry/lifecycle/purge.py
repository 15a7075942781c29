"""Deleting rows that nothing will read again."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from django.db import connection
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.utils import timezone

from registry.lifecycle import pacing
from registry.models import SeenRefusal, Tally, Token
from registry.models.events import UNRECORDED
from registry.models.notices import Channel, CloneWatch, Notice
from registry.notices import outbox
from registry.store import clones

# Hashes lie all over their indexes, so a small batch rewrites nearly as many pages as a large one.
BATCH = 20_000
COUNTS_KEPT = timedelta(hours=2)
_CACHE_KIB = 64_000


def purge() -> dict[str, int]:
    """How many rows of each kind it deleted."""
    now = time.time()
    _delete(CloneWatch.objects.filter(key__retired_at__isnull=False))
    _delete(CloneWatch.objects.filter(told_at__lt=now - clones.WATCH_SECONDS))
    _delete(Notice.objects.exclude(channel_id__in=Channel.objects.values("id")))
    past = Tally.objects.filter(kind=Tally.Kind.REFUSAL, start__lt=timezone.now() - COUNTS_KEPT)
    _delete(past.exclude(UNRECORDED))
    at = OuterRef("protocol_time")
    awaited = CloneWatch.objects.filter(Q(told_time=at) | Q(awaited_time=at), key=OuterRef("key"))
    return {
        "tokens": _delete(
            Token.objects.filter(~Exists(awaited), expires_at__lte=now).order_by("expires_at")
        ),
        # A request that a retired key signed is no longer authentic, so it cannot be replayed.
        "refusals": _delete(SeenRefusal.objects.filter(key__retired_at__isnull=False)),
        "undelivered_notices": outbox.drop_overdue(),
    }


def _delete(rows: QuerySet) -> int:
    total = 0
    # Looking first takes no write lock when there is nothing to do.
    while rows.exists():
        with _large_cache(), pacing.batch():
            deleted, _ = rows.model.objects.filter(pk__in=rows.values("pk")[:BATCH]).delete()
        total += deleted
    return total


@contextmanager
def _large_cache() -> Iterator[None]:
    """With its usual 2 MB, SQLite would write each index page many times in one batch."""
    if connection.vendor != "sqlite":
        yield
        return
    with connection.cursor() as cursor:
        (usual,) = cursor.execute("PRAGMA cache_size").fetchone()
        cursor.execute(f"PRAGMA cache_size = {-_CACHE_KIB}")
        try:
            yield
        finally:
            cursor.execute(f"PRAGMA cache_size = {usual}")
