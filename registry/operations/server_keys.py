"""Making and rotating the server's signing keys."""

from collections.abc import Iterable
from typing import NamedTuple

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


class Step(NamedTuple):
    """One suite's part of a rotation."""

    old: ServerKey
    new: PrivateKey
    link: Link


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
    reason, steps = clean_reason(reason), plan()
    if newest_seen is not None and any(step.old.id > newest_seen for step in steps):
        raise OperationError(_RACE)
    return carry_out(actor, steps, reason)


def plan(*, endorsed: bool = True) -> list[Step]:
    """Call it before the write begins, since SLH-DSA would hold SQLite's lock for seconds."""
    steps = []
    for old in ServerKey.objects.select_related("key").filter(current=True).order_by("suite"):
        suite = SUITES_BY_ID[old.suite]
        new = PrivateKey.generate(suite)
        link = Link(new.public_key)
        if endorsed:
            try:
                link = endorse(server_keys.private_key(suite, old.key.fingerprint), new.public_key)
            except Secret.DoesNotExist:
                raise OperationError(_RACE) from None
        steps.append(Step(old, new, link))
    return steps


@transaction.atomic
def carry_out(
    actor: Actor, steps: list[Step], reason: str, *, for_anchor: bool = False
) -> list[PublicKey]:
    """It is refused if the keys are no longer those that `plan` saw."""
    for old, new, link in steps:
        if not ServerKey.objects.filter(id=old.id, current=True).update(current=False):
            raise OperationError(_RACE)
        Key.objects.filter(id=old.key_id).update(retired_at=timezone.now())
        vault.discard(server_keys.secret_name(old.key.fingerprint))
        _install(new, link, for_anchor)
    details = {
        "before": {new.suite.name: old.key.fingerprint for old, new, _ in steps},
        "after": {new.suite.name: link.key.fingerprint.hex() for _, new, link in steps},
    }
    record(Action.SERVER_ROTATE_KEY, actor, SERVER, details, reason=reason)
    return [step.link.key for step in steps]


def fingerprints(keys: Iterable[PublicKey]) -> dict[str, str]:
    return {key.suite.name: key.fingerprint.hex() for key in keys}


def _install(key: PrivateKey, link: Link, for_anchor: bool = False) -> None:
    row = Key.of(key.public_key)
    row.save()
    ServerKey.objects.create(
        key=row, suite=key.suite.id, endorsement=link.endorsement, for_anchor=for_anchor
    )
    vault.put(server_keys.secret_name(row.fingerprint), key.secret)
