"""The anchor in force, and what devices are told of it."""

from django.db.models import QuerySet

from protocol import recovery
from protocol.keys import PublicKey
from protocol.suites import SUITES_BY_ID, Suite
from registry.keys import server_keys
from registry.models import Anchor, Announcement, Secret, ServerKey


def newest() -> Anchor | None:
    return Anchor.objects.order_by("id").last()


def recovery_key_of(anchor: Anchor) -> PublicKey:
    return PublicKey(recovery.RECOVERY_SUITE, bytes(anchor.recovery_key))


def under_same_key(anchor: Anchor) -> QuerySet[Anchor]:
    return Anchor.objects.filter(recovery_key=bytes(anchor.recovery_key))


def offer(suite: Suite) -> recovery.Recovery | None:
    """None without an anchor, or if the keys that it leads to were lost."""
    try:
        return _offer(suite)
    except Secret.DoesNotExist:
        # A rotation has discarded the key that was to announce.
        return _offer(suite)


def _offer(suite: Suite) -> recovery.Recovery | None:
    if (last := newest()) is None:
        return None
    # A suite that was enabled after the anchor is reached from the strongest that has one.
    row = max(
        under_same_key(last).filter(epoch=last.epoch).select_related("key__key").order_by("id"),
        key=lambda one: (one.key.suite == suite.id, SUITES_BY_ID[one.key.suite].level),
    )
    if (chain := server_keys.chain_from(row.key, suite)) is None:
        return None
    anchor = recovery.Anchor(recovery_key_of(row), row.epoch, chain[0].key, bytes(row.signature))
    return recovery.Recovery(anchor, chain, _announcement(chain[-1].key, row))


def _announcement(key: PublicKey, anchor: Anchor) -> bytes:
    fingerprint = key.fingerprint.hex()
    pair = {"key": ServerKey.objects.get(key__fingerprint=fingerprint), "anchor": anchor}
    row = Announcement.objects.filter(**pair).first()
    if row is None:
        # Signed before the write begins, since SLH-DSA would hold SQLite's lock for a second.
        private_key = server_keys.private_key(key.suite, fingerprint)
        signature = recovery.announce(private_key, recovery_key_of(anchor))
        row, _ = Announcement.objects.get_or_create({"signature": signature}, **pair)
    return bytes(row.signature)
