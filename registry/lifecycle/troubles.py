"""Troubles that come from nothing happening. Each gets one notice, however long it lasts."""

import time
from collections import Counter

from django.db.models import Exists, ExpressionWrapper, F, FloatField, OuterRef, Q, QuerySet

from registry.lifecycle.batches import batches_of, holding
from registry.models import Client, phases
from registry.models.notices import Noticed
from registry.notices import outbox
from registry.notices.conditions import condition
from registry.notices.outbox import NoticeKind

_WATCHED = (NoticeKind.KEY_LAPSING, NoticeKind.UNCLAIMED, NoticeKind.SILENT)


def notice(among: Q) -> Counter[str]:
    """How many devices it posted of, by kind. Trouble that no channel wants waits for one."""
    counts: Counter[str] = Counter()
    for kind in filter(outbox.subscribers, _WATCHED):
        for ids in batches_of(_unnoticed(Client.objects.filter(among), kind)):
            with holding(ids) as devices:
                rows = list(_unnoticed(devices, kind).values(*outbox.DEVICE_FIELDS, "since"))
                Noticed.objects.bulk_create(
                    [Noticed(client_id=row["id"], kind=kind, since=row["since"]) for row in rows],
                    update_conflicts=True,
                    update_fields=["since"],
                    unique_fields=["client", "kind"],
                )
                outbox.post_about(kind, rows)
            counts[kind.value] += len(rows)
    return counts


def _unnoticed(devices: QuerySet[Client], kind: NoticeKind) -> QuerySet:
    since = phases.last_heard() if kind is NoticeKind.SILENT else F("key_installed_at")
    noticed = Noticed.objects.filter(client=OuterRef("id"), kind=kind, since=OuterRef("since"))
    return devices.annotate(since=ExpressionWrapper(since, FloatField())).filter(
        condition(kind, time.time()), ~Exists(noticed)
    )
