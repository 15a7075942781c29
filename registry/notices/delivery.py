"""Sending the notices that wait, at least once each.

Each channel gets a thread of its own, outside the worker's pool and outside any transaction. So a
peer that is dead or stalled holds up only its own notices.
"""

import logging
import threading
from datetime import timedelta
from typing import Any

from django.db import connection, transaction
from django.db.models import F, QuerySet
from django.utils import timezone

from protocol.errors import QuathError
from registry.models.notices import Channel, Notice
from registry.notices import mail, outbox, webhooks

#: If its sender dies, a channel is free again after this long.
CLAIM = timedelta(minutes=2)
FIRST_RETRY = timedelta(seconds=5)
LONGEST_RETRY = timedelta(hours=1)
NOTICES_A_DIGEST = 10_000

logger = logging.getLogger(__name__)


def start_senders() -> list[threading.Thread]:
    """Returns at once."""
    busy = {thread.name for thread in threading.enumerate()}
    senders = [
        threading.Thread(target=_deliver_and_close, args=[channel], name=name, daemon=True)
        for channel in Channel.objects.filter(next_try_at__lte=timezone.now())
        if (name := f"notices {channel.id}") not in busy and _has_work(channel)
    ]
    for sender in senders:
        sender.start()
    return senders


def deliver(channel: Channel) -> None:
    """Send what is due on one channel, unless another sender has it or it is backing off."""
    now = timezone.now()
    if not _row(channel).filter(next_try_at__lte=now).update(next_try_at=now + CLAIM):
        return
    try:
        channel.refresh_from_db()
        # A notice that the peer keeps refusing goes to the back, and blocks no other.
        while notice := _singles(channel).order_by("attempts", "id").first():
            _send_single(channel, notice)
        if _digest_is_due(channel):
            _send_digest(channel)
    except QuathError as error:
        _back_off(channel, str(error))
    except Exception as error:
        # Only the type, since the text could hold the URL.
        _back_off(channel, f"Sending failed ({type(error).__name__}).")
    else:
        _row(channel).update(next_try_at=timezone.now())


def _deliver_and_close(channel: Channel) -> None:
    try:
        deliver(channel)
    finally:
        connection.close()


def _row(channel: Channel) -> QuerySet[Channel]:
    return Channel.objects.filter(id=channel.id)


def _has_work(channel: Channel) -> bool:
    return _singles(channel).exists() or _digest_is_due(channel)


def _singles(channel: Channel) -> QuerySet[Notice]:
    if channel.medium == Channel.Medium.WEBHOOK:
        return channel.notices.all()
    return channel.notices.filter(kind__in=outbox.URGENT)


def _digested(channel: Channel) -> QuerySet[Notice]:
    return channel.notices.exclude(kind__in=outbox.URGENT).order_by("id")


def _digest_is_due(channel: Channel) -> bool:
    last, period = channel.last_digest_at, timedelta(seconds=channel.digest_every)
    return (
        channel.medium == Channel.Medium.EMAIL
        and (last is None or timezone.now() >= last + period)
        and _digested(channel).exists()
    )


def _send_single(channel: Channel, notice: Notice) -> None:
    row = Notice.objects.filter(id=notice.id)
    try:
        if channel.medium == Channel.Medium.WEBHOOK:
            webhooks.send(webhooks.endpoint_of(channel), notice)
        else:
            mail.send(mail.single(channel, notice))
    except Exception:
        row.update(attempts=F("attempts") + 1)
        raise
    _sent(channel, row)


def _send_digest(channel: Channel) -> None:
    ids = list(_digested(channel).values_list("id", flat=True)[:NOTICES_A_DIGEST])
    rows = Notice.objects.filter(id__in=ids)
    message = mail.digest(channel, (Notice.objects.get(id=one) for one in ids))
    if message is None:
        rows.delete()
        return
    mail.send(message)
    _sent(channel, rows, last_digest_at=timezone.now())


def _sent(channel: Channel, rows: QuerySet[Notice], **columns: Any) -> None:
    now, channel.failures = timezone.now(), 0
    with transaction.atomic():
        _row(channel).update(
            last_sent_at=now, next_try_at=now + CLAIM, failures=0, error="", **columns
        )
        rows.delete()


def _back_off(channel: Channel, error: str) -> None:
    wait = min(FIRST_RETRY * 2 ** min(channel.failures, 20), LONGEST_RETRY)
    logger.warning("Notices to %r failed. %s The next try is in %s.", channel.name, error, wait)
    _row(channel).update(
        failures=channel.failures + 1, error=error, next_try_at=timezone.now() + wait
    )
