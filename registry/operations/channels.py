"""Where notices go. A webhook's whole URL is kept with its secret, since it often is one."""

import re
from collections.abc import Collection

from django.core.exceptions import ValidationError
from django.core.validators import validate_email
from django.db import IntegrityError, transaction
from django.utils import timezone

from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import record
from registry.formats import durations
from registry.keys import vault
from registry.models.notices import Channel
from registry.notices import outbox, webhooks
from registry.notices.outbox import NoticeKind
from registry.roles import Capability
from registry.text import clean_reason, clean_text

KINDS = tuple(kind for kind in NoticeKind if kind is not NoticeKind.TEST)
DEFAULT_DIGEST = "1d"
MAX_ADDRESSES = 50
# Well inside the time for which a notice waits.
MAX_DIGEST_DAYS = 7


def add_email(
    actor: Actor,
    name: str,
    addresses: str,
    kinds: Collection[str] = KINDS,
    digest_every: str = DEFAULT_DIGEST,
) -> Channel:
    actor.require(Capability.MANAGE_POLICY)
    period = durations.parse(digest_every, "digest_every", least=60)
    if period > MAX_DIGEST_DAYS * 86_400:
        raise OperationError(f"Digests must be at most {MAX_DIGEST_DAYS}d apart.", "digest_every")
    address = " ".join(_addresses(addresses))
    channel = Channel(medium=Channel.Medium.EMAIL, address=address, digest_every=period)
    return _add(actor, channel, name, kinds)


def add_webhook(
    actor: Actor, name: str, url: str, kinds: Collection[str] = KINDS
) -> tuple[Channel, str]:
    """The channel, and its signing secret, which is not shown again."""
    actor.require(Capability.MANAGE_POLICY)
    endpoint = webhooks.Endpoint(url.strip(), webhooks.new_secret())
    channel = Channel(medium=Channel.Medium.WEBHOOK, address=webhooks.origin_of(endpoint.url))
    with transaction.atomic():
        webhooks.store(channel, endpoint)
        return _add(actor, channel, name, kinds), endpoint.secret


def remove(actor: Actor, channel: Channel, reason: str = "") -> None:
    """Its waiting notices go with it."""
    actor.require(Capability.MANAGE_POLICY)
    with transaction.atomic():
        vault.discard(webhooks.secret_name(channel))
        if Channel.objects.filter(id=channel.id).delete()[0]:
            unsent, _ = channel.notices.all().delete()
            details, reason = {"before": _summary(channel), "unsent": unsent}, clean_reason(reason)
            record(Action.CHANNEL_REMOVE, actor, outbox.subject_of(channel), details, reason=reason)


def send_test(actor: Actor, channel: Channel) -> None:
    """Queue a test notice, and end any wait after a failure."""
    actor.require(Capability.MANAGE_POLICY)
    with transaction.atomic():
        Channel.objects.filter(id=channel.id, failures__gt=0).update(next_try_at=timezone.now())
        channel.notices.update(retry_at=None)
        outbox.post_to([channel], NoticeKind.TEST, f"{actor.name} asked for this test.")
        record(Action.CHANNEL_TEST, actor, outbox.subject_of(channel))


def _add(actor: Actor, channel: Channel, name: str, kinds: Collection[str]) -> Channel:
    channel.name = clean_text(name, "name", required=True)
    if not kinds or not set(kinds) <= set(KINDS):
        raise OperationError(f"Choose one or more of {', '.join(KINDS)}.", "kinds")
    channel.kinds = " ".join(kind for kind in KINDS if kind in kinds)
    with transaction.atomic():
        try:
            channel.save(force_insert=True)
        except IntegrityError:
            message = f"A channel named {channel.name!r} already exists."
            raise OperationError(message, "name") from None
        record(Action.CHANNEL_ADD, actor, outbox.subject_of(channel), {"after": _summary(channel)})
    return channel


def _addresses(text: str) -> list[str]:
    addresses = list(dict.fromkeys(filter(None, re.split(r"[\s,;]+", text))))
    if not 1 <= len(addresses) <= MAX_ADDRESSES:
        raise OperationError(f"Give 1 to {MAX_ADDRESSES} e-mail addresses.", "address")
    for address in addresses:
        try:
            validate_email(clean_text(address, "address", 320))
        except ValidationError:
            raise OperationError(f"{address[:60]!r} is not an e-mail address.", "address") from None
    return addresses


def _summary(channel: Channel) -> dict[str, object]:
    return {"medium": channel.medium, "address": channel.address, "kinds": channel.kinds.split()}
