"""What a running client keeps beside the key file, which it reads anew for every call."""

from dataclasses import replace
from typing import NamedTuple

from protocol.device.keyfile import Enrolment, KeyFile
from protocol.host.remote import Pin
from protocol.host.timing import Clock
from protocol.recovery import RecoveryPin
from protocol.refusals import Reason

RESEND_INTERVAL = 300.0


class _Trust(NamedTuple):
    server_url: str
    recovery: RecoveryPin
    pin: Pin


class RunningState:
    """Used only while the key file is locked. Enrolments are known by their credentials."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._resent_at: dict[bytes, float] = {}
        self._trusts: dict[bytes, _Trust] = {}
        #: The refusal that the CYCLEs seemed to get when they were last sent again.
        self.hindrance: Reason | None = None

    def take_resend(self, enrolment: Enrolment) -> bool:
        """Anyone can forge a 401. This is not stored: no clock is sure to outlast a restart."""
        now, last = self._clock(), self._resent_at.get(enrolment.credential)
        if last is not None and now - last < RESEND_INTERVAL:
            return False
        self._resent_at[enrolment.credential] = now
        return True

    def note_anchors(self, key_file: KeyFile) -> None:
        for one in key_file.enrolments:
            if one.recovery:
                self._trusts[one.credential] = _Trust(
                    one.server_url, one.recovery, replace(one.pin)
                )

    def apply_anchors(self, key_file: KeyFile) -> None:
        """Neither a disk that takes no writes nor a waiting credential leads back to a thief."""
        for enrolment in key_file.enrolments:
            for credential, trust in self._trusts.items():
                if _outranks(trust, enrolment) or (
                    enrolment.recovery is None and credential == enrolment.credential
                ):
                    enrolment.recovery, enrolment.anchor_due = trust.recovery, False
                    enrolment.trust_only(trust.pin)


def _outranks(trust: _Trust, enrolment: Enrolment) -> bool:
    known = enrolment.recovery
    return (
        known is not None
        and (trust.server_url, trust.recovery.fingerprint)
        == (enrolment.server_url, known.fingerprint)
        and trust.recovery.epoch > known.epoch
    )
