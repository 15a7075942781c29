"""How far the recovery key has spread through the fleet. No device says, so this is inferred."""

from datetime import datetime
from typing import NamedTuple

from django.db.models import Count, Exists, F, OuterRef, Q

from protocol.server.records import Origin
from registry.keys import anchors
from registry.models import Anchor, Client, Key, ServerKey, phases


class Reach(NamedTuple):
    """Of the devices in service. One that runs 1.0.0, or missed an answer, is counted wrongly."""

    devices: int
    know_key: int
    know_anchor: int
    #: An earlier recovery key keeps its devices until they have new credentials.
    replaced: bool


def is_awaited() -> bool:
    """Whether keys were made for an anchor that has not come."""
    last = anchors.newest()
    requested = ServerKey.objects.filter(for_anchor=True)
    if last:
        installed = anchors.under_same_key(last).filter(epoch=last.epoch)
        requested = requested.filter(id__gt=max(installed.values_list("key", flat=True)))
    return requested.exists()


def reach(anchor: Anchor) -> Reach:
    """Installing an anchor rotates the keys, so any later contact made the device ask."""
    own = anchors.under_same_key(anchor)
    other = Anchor.objects.exclude(id__in=own).order_by("id").last()
    since = own.filter(id__gt=other.id if other else 0).earliest("id").installed_at
    # A contact from before its present credential says nothing of who holds that.
    learnt = _heard_since(since) & Q(last_contact_at__gte=F("key_installed_at"))
    if other:
        delivered = Key.objects.filter(
            owner=OuterRef("id"),
            origin__in=(Origin.REGISTER.value, Origin.REENROLL.value),
            installed_at__gte=since,
        )
        learnt &= Q(Exists(delivered))
    counts = Client.objects.filter(phases.IN_SERVICE).aggregate(
        devices=Count("id"),
        know_key=Count("id", filter=learnt),
        know_anchor=Count("id", filter=learnt & _heard_since(anchor.installed_at)),
    )
    return Reach(**counts, replaced=other is not None)


def _heard_since(moment: datetime) -> Q:
    return Q(last_contact_at__gte=moment)
