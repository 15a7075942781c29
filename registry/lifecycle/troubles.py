"""Troubles that come from nothing happening. Each gets one notice, however long it lasts."""

import time
from collections import Counter

from django.db.models import Exists, ExpressionWrapper, F, FloatField, OuterRef, Q, QuerySet

from registry.lifecycle import notices, phases
from registry.lifecycle.batches import batches_of, holding
from registry.lifecycle.notices import NoticeKind
from registry.models import Client
from registry.models.notices import Noticed

_WATCHED = (NoticeKind.KEY_LAPSING, NoticeKind.UNCLAIMED, NoticeKind.SILENT)


def condition(kind: str, now: float) -> Q:
    """The devices of which a notice of that kind is true now."""
    conditions: dict[str, Q] = {
        NoticeKind.KEY_EXPIRED: phases.expired(now) & ~phases.lapsed(now),
        NoticeKind.KEY_LAPSING: phases.lapsing(now),
        NoticeKind.KEY_LAPSED: phases.lapsed(now),
        NoticeKind.UNCLAIMED: phases.long_unclaimed(now),
        NoticeKind.SILENT: phases.silent(now),
    }
    return phases.ACTIVE & conditions[kind]


def notice(among: Q) -> Counter[str]:
    """How many devices it posted of, by kind. Trouble that no channel wants waits for one."""
    counts: Counter[str] = Counter()
    for kind in filter(notices.subscribers, _WATCHED):
        for ids in batches_of(_unnoticed(Client.objects.filter(among), kind)):
            with holding(ids) as devices:
                rows = list(_unnoticed(devices, kind).values(*notices.DEVICE_FIELDS, "since"))
                Noticed.objects.bulk_create(
                    [Noticed(client_id=row["id"], kind=kind, since=row["since"]) for row in rows],
                    update_conflicts=True,
                    update_fields=["since"],
                    unique_fields=["client", "kind"],
                )
                notices.post_about(kind, rows)
            counts[kind.value] += len(rows)
    return counts


def _unnoticed(devices: QuerySet[Client], kind: NoticeKind) -> QuerySet:
    since = phases.last_heard() if kind is NoticeKind.SILENT else F("key_installed_at")
    noticed = Noticed.objects.filter(client=OuterRef("id"), kind=kind, since=OuterRef("since"))
    return devices.annotate(since=ExpressionWrapper(since, FloatField())).filter(
        condition(kind, time.time()), ~Exists(noticed)
    )
