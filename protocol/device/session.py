"""One attempt at cycling or stamping with one enrolment, while the key file is locked."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from protocol import kem
from protocol.client import (
    MARK_SIZE,
    PROBE_TIME,
    REMEMBERED_CYCLES,
    change_machine,
    payload_after,
    stamp_steps,
)
from protocol.device.keyfile import Enrolment, KeyFile, PendingCycle
from protocol.device.marking import machine_mark
from protocol.device.running import RunningState
from protocol.host.errors import DeviceError, StorageError, Unavailable
from protocol.host.remote import Outcome, Pin, Remote
from protocol.host.storage import followed, sync_directory
from protocol.keys import PrivateKey, PublicKey
from protocol.machine import Machine
from protocol.messages import Cycle, Stamp
from protocol.refusals import Reason, Refused
from protocol.suites import Suite
from protocol.tokens import PAYLOAD_SIZE, PROTOCOL_VERSION, Token

T = TypeVar("T")

# An honest run needs at most two cycles, and may have to learn the time before each stamp.
MAX_STAMPS = 6
MAX_CYCLES = 2
_FINAL_REFUSALS = (Reason.KEY_REUSED, Reason.SUITE_TOO_WEAK)
# After a restore, a fleet behind one address soon has its 401s turned into 429s.
_KEY_UNKNOWN = (401, 429)


class Session:
    def __init__(
        self, key_file: KeyFile, enrolment: Enrolment, remote: Remote, running: RunningState
    ) -> None:
        self._key_file = key_file
        self._enrolment = enrolment
        self._remote = remote
        self._running = running
        self._failures: dict[PendingCycle, Refused | Unavailable] = {}
        self._time_is_fresh = False
        self._corrected: Token | None = None
        #: The server has signed for a request made in this session, so the key is its current one.
        self.proved = False

    def token(self, permissions: bytes) -> Outcome[Token]:
        enrolment = self._enrolment
        owed = enrolment.anchor_due and enrolment.pin.key is not None
        outcome = self._token(permissions)
        if owed and enrolment.anchor_due:
            # Otherwise one lost answer would leave it without the anchor until the next rotation.
            self._remote.ask_for_anchor(enrolment.key.suite, enrolment.pin.fingerprint)
        return outcome

    def cycle(self, suite: Suite | None) -> None:
        """Finishing a pending cycle counts, if it leads where the caller wants to go."""
        if self._send_pending() and suite in (None, self._enrolment.key.suite):
            return
        own = self._enrolment.key.suite
        if suite and suite.level < own.level:
            raise DeviceError(f"SUITE_TOO_WEAK: {suite.name} is weaker than {own.name}")
        try:
            self._cycle_into(suite or own)
        except Unavailable as failure:
            # The server may have installed a pending key, and then had its suite switched off.
            stuck = self._key_behind_404(suite or own) if failure.status in _KEY_UNKNOWN else None
            if stuck is None:
                raise
            self._cycle_into(suite or own, stuck)

    def finish_enrolment(self) -> None:
        self._send_pending()
        if not self._enrolment.finished:
            self._cycle_into(self._enrolment.key.suite)

    def stamp(self, permissions: bytes) -> Outcome[Token]:
        enrolment, key = self._enrolment, self._enrolment.key
        time = self._take_time()
        payload = self._take_payload()
        preview = Token(
            PROTOCOL_VERSION, key.suite.id, enrolment.client_id, permissions, time, payload
        )
        encapsulation_key, secret = kem.generate(key.suite)
        request = Stamp.signed(preview, encapsulation_key, key)
        try:
            outcome = self._exchange(
                key.suite,
                enrolment.pin,
                lambda pinned: Machine(stamp_steps(request, secret, pinned)),
            )
        except Refused as refused:
            self.proved = self._time_is_fresh = True
            enrolment.protocol_time = refused.refusal.next_time
            enrolment.contacts.refused(refused.reason)
            if refused.reason is Reason.WRONG_TIME:
                self._corrected = preview
            raise
        self.proved = True
        enrolment.protocol_time = min(time + 1, 2**64 - 1)
        enrolment.contacts.succeeded()
        return outcome

    def _token(self, permissions: bytes) -> Outcome[Token]:
        self.finish_enrolment()
        cycles = 0
        for _ in range(MAX_STAMPS):
            try:
                return self.stamp(permissions)
            except Refused as refused:
                if refused.reason is Reason.CYCLE_REQUIRED and cycles < MAX_CYCLES:
                    cycles += 1
                    own, wanted = self._enrolment.key.suite, refused.refusal.wanted_suite
                    self._cycle_into(wanted if wanted and wanted.level >= own.level else own)
                elif refused.reason is not Reason.WRONG_TIME:
                    raise
        raise Unavailable("the protocol time keeps moving: another machine may hold this key")

    def _exchange(
        self,
        suite: Suite,
        pin: Pin,
        start: Callable[[PublicKey], Machine[bytes, T]],
        resent: bool = False,
    ) -> Outcome[T]:
        """A server that does not know the key may have lost the cycles that led to it."""
        try:
            return self._remote.exchange(suite, pin, start)
        except Unavailable as failure:
            if failure.status not in _KEY_UNKNOWN:
                raise
            if resent or not self._resend_cycles():
                # An old CYCLE's refusal could be a replay, so it is only a hint for people.
                if reason := self._running.hindrance:
                    hint = f"it seems to have lost a cycle, and to refuse it: {reason.name}"
                    failure.args = (f"{failure}; {hint}",)
                raise
        return self._exchange(suite, pin, start, resent=True)

    def _resend_cycles(self) -> bool:
        cycles = self._enrolment.cycles
        if not cycles or not self._running.take_resend(self._enrolment):
            return False
        refusals = [self._remote.resend(cycle) for cycle in cycles]
        self._running.hindrance = next(filter(None, refusals), None)
        return True

    def _take_payload(self) -> bytes:
        """Its mark lets the server tell clones apart even if they cannot keep a time."""
        corrected, self._corrected = self._corrected, None
        if corrected:
            return payload_after(corrected)
        mark = machine_mark(followed(self._key_file.path).parent, self._enrolment.key)
        return mark + secrets.token_bytes(PAYLOAD_SIZE - MARK_SIZE)

    def _take_time(self) -> int:
        """A time that the server has not passed. New previews at stale times mean a clone.

        So a time is spent on disk before it is sent. Where the disk takes no writes, its counter
        says nothing, and the server is asked first.
        """
        time, fresh = self._enrolment.protocol_time, self._time_is_fresh
        self._time_is_fresh = False
        self._enrolment.protocol_time = min(time + 1, 2**64 - 1)
        try:
            self._key_file.save()
        except StorageError:
            return time if fresh else PROBE_TIME
        return time

    def _send_pending(self) -> bool:
        """Send each pending CYCLE again, and say whether one was confirmed."""
        enrolment, old_key = self._enrolment, self._enrolment.key
        if enrolment.pending:
            # The process that wrote them may have died between its rename and its sync.
            sync_directory(followed(self._key_file.path).parent)
        for pending in list(enrolment.pending):
            if pending in enrolment.pending:
                with suppress(Refused, Unavailable):
                    self._send(pending)
        return enrolment.key is not old_key

    def _key_behind_404(self, suite: Suite) -> PrivateKey | None:
        """A pending key whose suite seems to be off, and which could cycle into `suite`."""
        for pending, failure in self._failures.items():
            off = isinstance(failure, Unavailable) and failure.status == 404
            if off and pending.key.suite is not suite and pending.key.suite.level <= suite.level:
                return pending.key
        return None

    def _cycle_into(self, suite: Suite, approver: PrivateKey | None = None) -> None:
        enrolment = self._enrolment
        approver = approver or enrolment.key
        for pending in enrolment.pending:
            if pending.key.suite is suite and pending.is_approved_by(approver):
                # It has just been sent. A second key of this suite would fare no better.
                raise self._failures[pending]
        pin = None
        if approver is enrolment.key and suite is approver.suite:
            self._remote.key_for(suite, enrolment.pin)
        else:
            server_key = self._remote.current_key(suite, enrolment.pin.fingerprint)
            pin = Pin(server_key.fingerprint, server_key)
        key = PrivateKey.generate(suite)
        pending = PendingCycle(key, Cycle.signed(enrolment.client_id, key, approver), pin)
        enrolment.pending.append(pending)
        # If this fails, nothing is sent: the server must never hold a key that the disk does not.
        try:
            self._key_file.save()
        except StorageError as error:
            raise StorageError(f"the key cannot be replaced: {error}") from error
        self._send(pending)
        self.proved = True
        enrolment.contacts.succeeded()

    def _send(self, pending: PendingCycle) -> None:
        enrolment, suite = self._enrolment, pending.key.suite
        pin = pending.pin or enrolment.pin
        try:
            self._exchange(suite, pin, lambda key: change_machine(pending.request, key))
        except (Refused, Unavailable) as failure:
            self._failures[pending] = failure
            if isinstance(failure, Refused):
                enrolment.contacts.refused(failure.reason)
            if isinstance(failure, Refused) and failure.reason in _FINAL_REFUSALS:
                enrolment.pending.remove(pending)
            raise
        confirmed = [one.request for one in _ancestry(pending, enrolment.pending)]
        enrolment.cycles = [*enrolment.cycles, *confirmed][-REMEMBERED_CYCLES:]
        # The old key is retired, and with it every other CYCLE that it approved.
        enrolment.pending = _descendants(pending, enrolment.pending)
        enrolment.key, enrolment.pin, enrolment.protocol_time = pending.key, pin, 0
        # This may have been a repeat, which even a suspended device gets confirmed.
        if enrolment.contacts.bar in (None, Reason.CYCLE_REQUIRED):
            enrolment.contacts.succeeded()


def _ancestry(last: PendingCycle, cycles: list[PendingCycle]) -> list[PendingCycle]:
    """`last`, after the CYCLEs that the server must have taken before it."""
    line = [last]
    for cycle in reversed(cycles[: cycles.index(last)]):
        if line[0].is_approved_by(cycle.key):
            line.insert(0, cycle)
    return line


def _descendants(ancestor: PendingCycle, cycles: list[PendingCycle]) -> list[PendingCycle]:
    """The CYCLEs that can still follow `ancestor`. Each is listed after its approver."""
    line = [ancestor]
    for cycle in cycles:
        if cycle is not ancestor and any(cycle.is_approved_by(one.key) for one in line):
            line.append(cycle)
    return line[1:]
