"""Using the server's keys: signing answers, and the chains that lead devices to them."""

from functools import lru_cache

from django.db.models import Q

from protocol.chains import Link, endorse
from protocol.keys import PrivateKey, PublicKey, Role
from protocol.suites import SUITES_BY_ID, Suite
from registry.keys import vault
from registry.models import Crossing, Secret, ServerKey


def secret_name(fingerprint: str) -> str:
    return f"server-key/{fingerprint}"


@lru_cache(maxsize=32)
def private_key(suite: Suite, fingerprint: str) -> PrivateKey:
    """Cached by fingerprint. Which key is current is always read from the database."""
    return PrivateKey(suite, vault.get(secret_name(fingerprint)))


def current_key(suite: Suite) -> PublicKey:
    return ServerKey.objects.select_related("key").get(suite=suite.id, current=True).key.public_key


def sign_answer(suite: Suite, body: bytes, fingerprint: str | None = None) -> bytes:
    """`fingerprint` names the current key, if the caller has just read it."""
    try:
        return _signature(suite, fingerprint or current_key(suite).fingerprint.hex(), body)
    except Secret.DoesNotExist:
        # A rotation has discarded that key since.
        return _signature(suite, current_key(suite).fingerprint.hex(), body)


def _signature(suite: Suite, fingerprint: str, body: bytes) -> bytes:
    # Only STAMPED carries a ciphertext, and it alone is never given twice.
    sign = _sign.__wrapped__ if len(body) > suite.ciphertext_size else _sign
    return sign(suite, fingerprint, body)


@lru_cache(maxsize=512)
def _sign(suite: Suite, fingerprint: str, body: bytes) -> bytes:
    """Cached so that replays cost no signature, which takes SLH-DSA up to a second."""
    return private_key(suite, fingerprint).sign(body, suite, Role.RESPONSE)


def chain(suite: Suite, pin: bytes | None) -> list[Link] | None:
    """From the pinned key to the current key of `suite`, or None if nothing leads from it."""
    if pin is None:
        return [Link(current_key(suite))]
    pinned = ServerKey.objects.filter(key__fingerprint=pin.hex()).first()
    return chain_from(pinned, suite) if pinned else None


def chain_from(pinned: ServerKey, suite: Suite) -> list[Link] | None:
    """None if a key on the way was lost before it could endorse the next."""
    try:
        return _chain_from(pinned, suite)
    except Secret.DoesNotExist:
        # A rotation has discarded the key that was to endorse the last link.
        return _chain_from(pinned, suite)


def _chain_from(pinned: ServerKey, suite: Suite) -> list[Link] | None:
    # One query, so that both suites are seen on the same side of any rotation.
    keys = list(
        ServerKey.objects.select_related("key")
        .filter(Q(suite=pinned.suite, id__gte=pinned.id) | Q(suite=suite.id, current=True))
        .order_by("id")
    )
    line = [key for key in keys if key.suite == pinned.suite]
    links = [Link(key.key.public_key, bytes(key.endorsement or b"")) for key in line]
    if not all(link.endorsement for link in links[1:]):
        return None
    if pinned.suite != suite.id:
        links.append(_crossing(line[-1], next(key for key in keys if key.suite == suite.id)))
    return links


def _crossing(endorser: ServerKey, endorsed: ServerKey) -> Link:
    def sign() -> bytes | None:
        key = private_key(SUITES_BY_ID[endorser.suite], endorser.key.fingerprint)
        return endorse(key, endorsed.key.public_key).endorsement

    # Signed before the write begins, since SLH-DSA would hold SQLite's lock for a second.
    pair = {"endorser": endorser, "endorsed": endorsed}
    crossing = Crossing.objects.filter(**pair).first()
    if crossing is None:
        crossing, _ = Crossing.objects.get_or_create({"endorsement": sign()}, **pair)
    return Link(endorsed.key.public_key, bytes(crossing.endorsement))
