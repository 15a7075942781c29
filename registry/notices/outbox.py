"""Queueing notices. Post inside the transaction of what they tell: nothing is sent from here."""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Kind, system_actor
from registry.events.writing import Subject, record
from registry.formats.urls import public_url
from registry.models.notices import Channel, Notice, NoticeKind

__all__ = ["NoticeKind", "post", "post_about"]

VERSION = 1
LONGEST_WAIT = timedelta(days=30)
#: Keeps a webhook's body to some tens of kilobytes.
DEVICES_A_NOTICE = 100
DEVICE_FIELDS = ("id", "name", "serial", "location", "group__name")
#: These are mailed at once. The rest wait for a digest.
URGENT = (NoticeKind.CLONE, NoticeKind.AUDIT_ALARM, NoticeKind.AUDIT_CHECKPOINT, NoticeKind.TEST)


def post(kind: NoticeKind, text: str, **data: object) -> int:
    """Returns how many channels want it. A `checkpoint` in the data is mailed as an attachment."""
    return post_to(subscribers(kind), kind, text, **data)


def post_about(kind: NoticeKind, devices: Sequence[Mapping[str, Any]]) -> None:
    """`devices` are rows with `DEVICE_FIELDS`."""
    channels = subscribers(kind) if devices else []
    if not channels:
        return
    for start in range(0, len(devices), DEVICES_A_NOTICE):
        listed = [_described(device) for device in devices[start : start + DEVICES_A_NOTICE]]
        post_to(channels, kind, f"{kind.label}: {len(listed)}.", devices=listed)


def post_to(channels: Iterable[Channel], kind: NoticeKind, text: str, **data: object) -> int:
    body = json.dumps(
        {
            "version": VERSION,
            "type": kind.value,
            "timestamp": timezone.now().isoformat(),
            "text": text,
            "data": {"server": settings.QUATH_URL, **data},
        },
        separators=(",", ":"),
    )
    waiting = [Notice(channel=channel, kind=kind, body=body) for channel in channels]
    return len(Notice.objects.bulk_create(waiting))


def subscribers(kind: NoticeKind) -> list[Channel]:
    return [channel for channel in Channel.objects.all() if kind in channel.kinds.split()]


def drop_overdue() -> int:
    """Give up the notices that have waited too long, and say so in the trail. Returns how many."""
    overdue = Notice.objects.filter(created_at__lt=timezone.now() - LONGEST_WAIT)
    total = 0
    for channel in Channel.objects.filter(id__in=overdue.values("channel_id")):
        with transaction.atomic():
            if count := overdue.filter(channel=channel).delete()[0]:
                record_loss(channel, count, f"undelivered after {LONGEST_WAIT.days} days")
        total += count
    return total


def record_loss(channel: Channel, count: int, reason: str) -> None:
    actor, details = system_actor("notices"), {"count": count}
    record(Action.CHANNEL_DROP_NOTICES, actor, subject_of(channel), details, reason=reason)


def subject_of(channel: Channel) -> Subject:
    return Subject(Kind.SERVER, str(channel.id), channel.name)


def content_of(notice: Notice) -> dict[str, Any]:
    content: dict[str, Any] = json.loads(notice.body)
    if content["version"] > VERSION:
        raise OperationError("A waiting notice was made by a newer version of Quath.")
    return content


def device_url(client_id: object) -> str:
    return public_url("console:device", client_id)


def _described(device: Mapping[str, Any]) -> dict[str, str]:
    return {field.removesuffix("__name"): str(device[field]) for field in DEVICE_FIELDS}
