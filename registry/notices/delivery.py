"""Sending the notices that wait, at least once each.

Each channel gets a thread of its own, outside the worker's pool and outside any transaction. So a
peer that is dead or stalled holds up only its own notices. A notice that some addresses
refused waits for those alone, on a timer of its own, so that it holds up nobody else's mail.
"""

import logging
import threading
from datetime import timedelta
from typing import Any

from django.core.mail import EmailMessage
from django.db import connection, transaction
from django.db.models import F, Q, QuerySet
from django.utils import timezone

from protocol.errors import QuathError
from registry.errors import OperationError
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
            _send_digest(channel, "", last_digest_at=timezone.now())
        while notice := _digests_to_retry(channel).first():
            _send_digest(channel, notice.owed_to)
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
    return (
        _singles(channel).exists() or _digest_is_due(channel) or _digests_to_retry(channel).exists()
    )


def _due(channel: Channel) -> QuerySet[Notice]:
    return channel.notices.filter(Q(retry_at=None) | Q(retry_at__lte=timezone.now()))


def _singles(channel: Channel) -> QuerySet[Notice]:
    if channel.medium == Channel.Medium.WEBHOOK:
        return channel.notices.all()
    return _due(channel).filter(kind__in=outbox.URGENT)


def _digested(channel: Channel, owed_to: str = "") -> QuerySet[Notice]:
    return channel.notices.filter(owed_to=owed_to).exclude(kind__in=outbox.URGENT).order_by("id")


def _digests_to_retry(channel: Channel) -> QuerySet[Notice]:
    return _due(channel).exclude(owed_to="").exclude(kind__in=outbox.URGENT)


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
            _settle(channel, [notice.id], {}, last_sent_at=timezone.now())
        else:
            _mail(channel, mail.single(channel, notice), [notice.id], notice.owed_to)
    except Exception:
        row.update(attempts=F("attempts") + 1)
        raise


def _send_digest(channel: Channel, owed_to: str, **columns: Any) -> None:
    ids = list(_digested(channel, owed_to).values_list("id", flat=True)[:NOTICES_A_DIGEST])
    if message := mail.digest(channel, (Notice.objects.get(id=one) for one in ids)):
        _mail(channel, message, ids, owed_to, **columns)
    else:
        for rows in _rows(ids):
            rows.delete()


def _mail(
    channel: Channel, message: EmailMessage, ids: list[int], owed_to: str, **columns: Any
) -> None:
    recipients = (owed_to or channel.address).split()
    refused = mail.send(message, recipients)
    if len(refused) < len(recipients):
        columns["last_sent_at"] = timezone.now()
    elif not owed_to:
        # The fault is more likely the server's than each address's, so even a 5xx is tried again.
        raise OperationError(_refusal(refused))
    _settle(channel, ids, refused, **columns)


def _settle(channel: Channel, ids: list[int], refused: dict[str, int], **columns: Any) -> None:
    """Keep the notices only for the addresses that may yet take them."""
    now = timezone.now()
    lost = {address: code for address, code in refused.items() if code >= 500}
    owed_to = " ".join(address for address in refused if address not in lost)
    with transaction.atomic():
        attempts = Notice.objects.filter(id=ids[0]).values_list("attempts", flat=True).first() or 0
        for rows in _rows(ids):
            if owed_to:
                rows.update(owed_to=owed_to, attempts=attempts + 1, retry_at=now + _wait(attempts))
            else:
                rows.delete()
        if lost:
            outbox.record_loss(channel, len(ids), _refusal(lost))
        if refused:
            channel.failures, channel.error = channel.failures + 1, _refusal(refused)
            logger.warning("Notices to %r did not reach everyone. %s", channel.name, channel.error)
        elif not channel.notices.exclude(owed_to="").exists():
            channel.failures, channel.error = 0, ""
        _row(channel).update(
            next_try_at=now + CLAIM, failures=channel.failures, error=channel.error, **columns
        )


def _rows(ids: list[int]) -> list[QuerySet[Notice]]:
    """In parts, since SQLite before 3.32 takes 999 parameters."""
    return [Notice.objects.filter(id__in=ids[at : at + 900]) for at in range(0, len(ids), 900)]


def _refusal(refused: dict[str, int]) -> str:
    listed = ", ".join(f"{address} ({code})" for address, code in refused.items())
    return f"The mail server refused {listed}."


def _wait(failures: int) -> timedelta:
    return min(FIRST_RETRY * (1 << min(failures, 20)), LONGEST_RETRY)


def _back_off(channel: Channel, error: str) -> None:
    wait = _wait(channel.failures)
    logger.warning("Notices to %r failed. %s The next try is in %s.", channel.name, error, wait)
    _row(channel).update(
        failures=channel.failures + 1, error=error, next_try_at=timezone.now() + wait
    )
