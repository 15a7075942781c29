"""The recovery key: an offline key whose anchors outrank any chain of endorsements."""

import hmac
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from protocol.chains import Link, chain_document, parse_with_chain, verify_chain
from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PrivateKey, PublicKey, Role
from protocol.suites import SUITES, Suite

RECOVERY_SUITE = SUITES["ml-dsa-87"]
MAX_EPOCH = 2**64 - 1


@dataclass(frozen=True, slots=True)
class Anchor:
    """The recovery key's word that `key` is the server's, from `epoch` on."""

    recovery_key: PublicKey
    epoch: int
    key: PublicKey
    signature: bytes = field(repr=False)

    def __post_init__(self) -> None:
        if self.recovery_key.suite is not RECOVERY_SUITE:
            raise Malformed(f"a recovery key is of {RECOVERY_SUITE.name}")
        _anchored_bytes(self.epoch, self.key)

    @classmethod
    def signed(cls, recovery_key: PrivateKey, epoch: int, key: PublicKey) -> Self:
        signature = recovery_key.sign(_anchored_bytes(epoch, key), key.suite, Role.ANCHOR)
        return cls(recovery_key.public_key, epoch, key, signature)

    def verify(self) -> None:
        message = _anchored_bytes(self.epoch, self.key)
        self.recovery_key.verify(self.signature, message, self.key.suite, Role.ANCHOR)


def _anchored_bytes(epoch: int, key: PublicKey) -> bytes:
    if type(epoch) is not int or not 0 <= epoch <= MAX_EPOCH:
        raise Malformed("an epoch is a whole number that fits 8 bytes")
    return epoch.to_bytes(8) + key.raw


def announce(server_key: PrivateKey, recovery_key: PublicKey) -> bytes:
    """A current server key's word that this is the installation's recovery key."""
    return server_key.sign(recovery_key.raw, server_key.suite, Role.ANNOUNCEMENT)


@dataclass(frozen=True, slots=True)
class Recovery:
    """What the route says. `chain` runs from the anchored key to the one that announces."""

    anchor: Anchor
    chain: Sequence[Link]
    announcement: bytes = field(repr=False)


def recovery_document(recovery: Recovery) -> dict[str, object]:
    anchor, key = recovery.anchor, recovery.anchor.recovery_key
    return {
        "recovery_key": {"suite": key.suite.name, "public_key": to_base64url(key.raw)},
        "announcement": to_base64url(recovery.announcement),
        "epoch": anchor.epoch,
        "anchor": to_base64url(anchor.signature),
        **chain_document(recovery.chain),
    }


def parse_recovery(document: bytes) -> Recovery:
    """Checks only the form, within the bounds of a chain."""
    chain, members = parse_with_chain(document)
    match members:
        case {
            "recovery_key": {"suite": RECOVERY_SUITE.name, "public_key": str(raw)},
            "announcement": str(announcement),
            "epoch": int(epoch),
            "anchor": str(signature),
        }:
            key = PublicKey(RECOVERY_SUITE, from_base64url(raw))
            anchor = Anchor(key, epoch, chain[0].key, from_base64url(signature))
            return Recovery(anchor, chain, from_base64url(announcement))
    raise Malformed(f"no {RECOVERY_SUITE.name} recovery key, announcement, epoch and anchor")


class RecoveryPin(NamedTuple):
    """All that a device keeps of the recovery key."""

    fingerprint: bytes
    epoch: int


def judge_recovery(
    offered: Recovery, suite: Suite, pin: bytes | None, known: RecoveryPin | None
) -> tuple[RecoveryPin | None, PublicKey | None]:
    """What a device knows afterwards, and the key that it must pin in the same write, if any.

    `suite` is the one that it asked for, and `pin` the fingerprint of the key that it trusts.
    """
    anchor, last = offered.anchor, offered.chain[-1].key
    learnt = RecoveryPin(anchor.recovery_key.fingerprint, anchor.epoch)
    if known is None:
        eligible = pin is not None and hmac.compare_digest(last.fingerprint, pin)
    else:
        same_key = hmac.compare_digest(learnt.fingerprint, known.fingerprint)
        eligible = same_key and learnt.epoch > known.epoch
    if not eligible:
        return known, None
    try:
        anchor.verify()
        verify_chain(offered.chain, anchor.key.fingerprint, suite)
        if known is None:
            last.verify(offered.announcement, anchor.recovery_key.raw, suite, Role.ANNOUNCEMENT)
    except NotAuthentic:
        return known, None
    return learnt, last if known else None
