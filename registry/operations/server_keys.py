"""Making and rotating the server's signing keys."""

from django.conf import settings
from django.db import transaction
from django.utils import timezone

from protocol.chains import Link, endorse
from protocol.keys import PrivateKey, PublicKey
from protocol.suites import SUITES_BY_ID
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import SERVER, record
from registry.keys import server_keys, vault
from registry.models import Key, Secret, ServerKey
from registry.roles import Capability
from registry.text import clean_reason

_RACE = "Someone else has just rotated the server's keys."


def create_missing(actor: Actor) -> None:
    """A first key for each enabled suite. The caller holds the start-up lock."""
    present = set(ServerKey.objects.values_list("suite", flat=True))
    for suite in settings.QUATH_SUITES:
        if suite.id not in present:
            key = PrivateKey.generate(suite)
            with transaction.atomic():
                _install(key, Link(key.public_key))
                after = {suite.name: key.public_key.fingerprint.hex()}
                record(Action.SERVER_CREATE_KEY, actor, SERVER, {"after": after})


def rotate(actor: Actor, reason: str = "", newest_seen: int | None = None) -> list[PublicKey]:
    """A new key for every suite that has one, endorsed by the old, whose private half is erased.

    It is refused if a key is newer than the `ServerKey` whose ID is `newest_seen`.
    """
    actor.require(Capability.MANAGE_KEYS)
    reason = clean_reason(reason)
    # Signed before the write begins, since SLH-DSA would hold SQLite's lock for seconds.
    steps = []
    for old in ServerKey.objects.select_related("key").filter(current=True).order_by("suite"):
        if newest_seen is not None and old.id > newest_seen:
            raise OperationError(_RACE)
        suite = SUITES_BY_ID[old.suite]
        new = PrivateKey.generate(suite)
        try:
            old_key = server_keys.private_key(suite, old.key.fingerprint)
        except Secret.DoesNotExist:
            raise OperationError(_RACE) from None
        steps.append((old, new, endorse(old_key, new.public_key)))

    with transaction.atomic():
        for old, new, link in steps:
            if not ServerKey.objects.filter(id=old.id, current=True).update(current=False):
                raise OperationError(_RACE)
            Key.objects.filter(id=old.key_id).update(retired_at=timezone.now())
            vault.discard(server_keys.secret_name(old.key.fingerprint))
            _install(new, link)
        details = {
            "before": {new.suite.name: old.key.fingerprint for old, new, _ in steps},
            "after": {new.suite.name: link.key.fingerprint.hex() for _, new, link in steps},
        }
        record(Action.SERVER_ROTATE_KEY, actor, SERVER, details, reason=reason)
    return [link.key for _, _, link in steps]


def _install(key: PrivateKey, link: Link) -> None:
    row = Key.of(key.public_key)
    row.save()
    ServerKey.objects.create(key=row, suite=key.suite.id, endorsement=link.endorsement)
    vault.put(server_keys.secret_name(row.fingerprint), key.secret)
