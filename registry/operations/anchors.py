"""Having the recovery key vouch for the server's keys."""

from datetime import timedelta

from django.db import transaction
from django.utils import timezone

from protocol.administrator.anchor_files import CLOCK_SLACK, AnchorRequest, SignedAnchors
from protocol.errors import NotAuthentic
from protocol.keys import PublicKey
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import SERVER, record
from registry.keys import anchors
from registry.models import Anchor, ServerKey
from registry.operations import server_keys
from registry.roles import Capability
from registry.text import clean_reason

_START_AGAIN = "Start again with `quath anchor_request`."


def request(actor: Actor, reason: str = "") -> AnchorRequest:
    """The keys are new, so no copy that was made before now holds them."""
    actor.require(Capability.MANAGE_KEYS)
    reason, steps = clean_reason(reason), server_keys.plan()
    with transaction.atomic():
        keys = server_keys.carry_out(actor, steps, reason, for_anchor=True)
        details = {"after": server_keys.fingerprints(keys)}
        record(Action.SERVER_REQUEST_ANCHOR, actor, SERVER, details, reason=reason)
        if (last := anchors.newest()) is None:
            return AnchorRequest(keys)
        return AnchorRequest(keys, anchors.recovery_key_of(last).fingerprint, last.epoch)


def install(
    actor: Actor, signed: SignedAnchors, reason: str = "", *, replace_recovery_key: bool = False
) -> list[PublicKey]:
    """Returns the next keys. The anchored ones are erased, and every device then has to ask."""
    actor.require(Capability.MANAGE_KEYS)
    reason = clean_reason(reason)
    _verify(signed)
    # Planned first: any other anchor or request after this point makes `carry_out` refuse.
    steps, last = server_keys.plan(), anchors.newest()
    _require_successor(signed, last, replace_recovery_key)
    rows = _requested(signed, [step.old for step in steps])
    _require_timely(signed, rows[0])
    with transaction.atomic():
        keys = server_keys.carry_out(actor, steps, reason)
        for row in rows:
            Anchor.objects.create(
                key=row,
                recovery_key=signed.recovery_key.raw,
                epoch=signed.epoch,
                signature=signed.signatures[row.key.public_key],
            )
        details = {
            "before": _summary(anchors.recovery_key_of(last), last.epoch) if last else {},
            "after": _summary(signed.recovery_key, signed.epoch),
            "keys": server_keys.fingerprints(signed.signatures),
        }
        record(Action.SERVER_INSTALL_ANCHOR, actor, SERVER, details, reason=reason)
    return keys


def _verify(signed: SignedAnchors) -> None:
    for anchor in signed.anchors():
        try:
            anchor.verify()
        except NotAuthentic:
            raise OperationError(
                f"The signature over the {anchor.key.suite.name} key does not verify: the file "
                "was damaged or altered."
            ) from None


def _require_successor(signed: SignedAnchors, last: Anchor | None, replace: bool) -> None:
    if last and (known := anchors.recovery_key_of(last)) != signed.recovery_key and not replace:
        raise OperationError(
            f"This is signed by another recovery key than {known.fingerprint.hex()}, which devices "
            "know, so they would ignore it. If that one is lost or stolen, add "
            "--replace-recovery-key, and then re-enrol every device."
        )
    earlier = Anchor.objects.filter(recovery_key=signed.recovery_key.raw)
    if newer := earlier.filter(epoch__gte=signed.epoch).order_by("epoch").last():
        raise OperationError(
            f"The epoch {signed.epoch} is not larger than {newer.epoch}, which is installed. "
            "This anchor is installed already, or is old, or its signer's clock is behind."
        )


def _requested(signed: SignedAnchors, current: list[ServerKey]) -> list[ServerKey]:
    """A key that has been retired since its request may have been retired for being stolen."""
    for key in signed.signatures:
        row = ServerKey.objects.filter(key__fingerprint=key.fingerprint.hex()).first()
        if row is None:
            fault = "is not this server's"
        elif not row.for_anchor:
            fault = "was not made to be anchored, so a thief may have it"
        elif row not in current:
            fault = "has been rotated since it was requested"
        else:
            continue
        raise OperationError(f"The {key.suite.name} key in this anchor {fault}. {_START_AGAIN}")
    rows = [row for row in current if row.for_anchor]
    if len(rows) != len(signed.signatures):
        raise OperationError(f"This anchor leaves out some of the requested keys. {_START_AGAIN}")
    return rows


def _require_timely(signed: SignedAnchors, row: ServerKey) -> None:
    """An epoch from the future would shut out later anchors. Devices may be past an early one."""
    slack = timedelta(seconds=CLOCK_SLACK)
    if signed.epoch > (timezone.now() + slack).timestamp():
        fault = "in the future. Destroy it, since devices that saw it would ignore later ones."
    elif signed.epoch < (row.key.installed_at - slack).timestamp():
        fault = "from before its request."
    else:
        return
    raise OperationError(
        f"This anchor's epoch is a time {fault} Set the signer's clock, and sign again."
    )


def _summary(recovery_key: PublicKey, epoch: int) -> dict[str, object]:
    return {"recovery_key": recovery_key.fingerprint.hex(), "epoch": epoch}
