"""The device client."""

import hmac
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from protocol.credentials import Credential, check_server_url
from protocol.device import enrolling
from protocol.device.cache import HeldToken, Replacements, Use
from protocol.device.keyfile import FILE_NAME, Enrolment, KeyFile
from protocol.device.running import RunningState
from protocol.device.session import Session
from protocol.device.starting import read_or_start_again
from protocol.errors import QuathError
from protocol.host.errors import DeviceError, NotEnrolled, StorageError, Unavailable
from protocol.host.remote import Remote
from protocol.host.storage import followed, locked, make_directory
from protocol.host.timing import (
    DEFAULT_ATTEMPTS,
    DEFAULT_TIMEOUT,
    Clock,
    Deadline,
    Patience,
    elapsed,
)
from protocol.host.wire import Wire
from protocol.permissions import NO_PERMISSIONS, permissions_for
from protocol.refusals import Reason, Refused
from protocol.suites import suite_by_name

if TYPE_CHECKING:
    import httpx

T = TypeVar("T")

# A renewal holds up a call that could have gone ahead, so it gets one short try.
RENEWAL_TIMEOUT = 5.0
_REVOKING = (Reason.SUSPENDED, Reason.DEREGISTERED)


def default_home() -> Path:
    return Path(os.environ.get("QUATH_DEVICE_HOME") or "~/.local/state/quath-device").expanduser()


class Replacement(NamedTuple):
    token: HeldToken
    #: To call if the service takes it, which shows that the old one was at fault.
    accepted: Callable[[], None]


class Device:
    """One device's keys and tokens. Threads may share the object, and processes its `home`.

    Each call makes at most `attempts` tries in `timeout` seconds. It fails with `Refused` if the
    server signed a refusal, and with another `QuathError` otherwise.
    """

    def __init__(
        self,
        home: str | os.PathLike[str] | None = None,
        *,
        transport: "httpx.BaseTransport | None" = None,
        clock: Clock = elapsed,
        sleep: Callable[[float], object] = time.sleep,
        attempts: int = DEFAULT_ATTEMPTS,
        timeout: float = DEFAULT_TIMEOUT,
        server_url: str | None = None,
    ) -> None:
        if server_url is not None:
            check_server_url(server_url)
        self.home = (default_home() if home is None else Path(home)).absolute()
        self._path = self.home / FILE_NAME
        self._server_url = server_url
        # The pin proves the server, so a device whose wall clock is wrong loses nothing by this.
        self._wire = Wire(transport, certificate_dates=False)
        self._clock = clock
        self._patience = Patience(attempts, timeout, clock, sleep)
        self._tokens: dict[Use, HeldToken] = {}
        self._replacements = Replacements()
        self._running = RunningState(clock)
        self._stamping = threading.Lock()

    def enroll(self, credential_text: str, *, replace: bool = False, tpm: bool = False) -> None:
        """Take a credential, and cycle to a key that no one else has seen.

        A key that is here already stays in use until the server has proved the new one. Another
        device's credential needs `replace`, unless this device has been deregistered. `tpm` is as
        `seal`, and a file that is sealed stays so.
        """
        offered = Enrolment.of(Credential.from_text(credential_text))
        deadline = self._patience.deadline()
        make_directory(self.home)
        with locked(followed(self._path).parent, deadline):
            key_file = read_or_start_again(self._path, offered, replace, deadline)
            held = key_file.enrolments[0] if key_file.enrolments else offered
            foreign = held.finished and held.client_id != offered.client_id
            if foreign and not replace and not self._is_deregistered(key_file, deadline):
                raise DeviceError(
                    f"{self.home} belongs to device {held.client_id}, and this credential to "
                    f"{offered.client_id}: use another home, or enrol with --replace"
                )
            if tpm:
                key_file.seal_to_tpm(deadline)
            staged = enrolling.stage(key_file, offered, replace)
            key_file.save()

        def attempt() -> None:
            with self._open(deadline) as key_file:
                # It is gone if another process has enrolled with a later credential meanwhile.
                if enrolment := enrolling.find(key_file, offered.credential):
                    enrolling.finish(
                        key_file, enrolment, self._session(key_file, enrolment, deadline)
                    )

        if staged:
            try:
                self._patience.retry(attempt, deadline)
            finally:
                self._tokens.clear()
        if tpm:
            self._retire_exposed_keys(deadline)

    def seal(self) -> None:
        """Seal the key file to this machine's TPM, and cycle, so that earlier copies are dead."""
        deadline = self._patience.deadline()
        with self._open(deadline) as key_file:
            key_file.seal_to_tpm(deadline)
            key_file.save()
        self._retire_exposed_keys(deadline)

    def unseal(self) -> None:
        """Write the key file in the clear, so that it can move to another board."""
        with self._open(self._patience.deadline()) as key_file:
            key_file.seal = None
            key_file.save()

    def _retire_exposed_keys(self, deadline: Deadline) -> None:
        # One cycle may only install a pending key that the copies have too.
        while (key_file := self._read(deadline)).seal and key_file.is_exposed:
            try:
                self._patience.retry(lambda: self._try(lambda s: s.cycle(None), deadline), deadline)
            except Unavailable as error:
                note = "the key file is sealed, but earlier copies work until its next cycle"
                error.args = (f"{note}: {error}",)
                raise

    def token(self, permission: str | None = None) -> str:
        """A bearer token, from memory until about two thirds of its life have passed."""
        return self.held(Use(permissions_for(permission), signs=False)).text

    def held(self, use: Use) -> HeldToken:
        """Internal: `token`, for either use."""
        held = self._usable(use)
        if held and self._clock() < held.renew_at:
            return held
        deadline = self._patience.deadline()
        if not self._stamping.acquire(timeout=0 if held else deadline.remaining):
            if held:
                return held
            raise Unavailable("another thread has been waiting too long for the server")
        try:
            if held := self._usable(use):
                return self._renew(use, held)
            return self._stamp(use, self._patience, deadline)
        finally:
            self._stamping.release()

    def age_of(self, held: HeldToken) -> float:
        """Internal: the seconds since it arrived."""
        return max(0.0, self._clock() - held.received_at)

    def discard(self, token: str) -> None:
        """Forget a token that a service has refused, so that `token` stamps a new one."""
        for use, held in self._tokens.copy().items():
            if hmac.compare_digest(held.text.encode(), token.encode()):
                self._tokens.pop(use, None)

    def replacement(self, token: str, use: Use, service: str) -> "Replacement | None":
        """For the auth classes: what to send after that service's 401, if anything.

        The fault may be the service's, so the token serves the others until there is a new one.
        """
        deadline = self._patience.deadline()
        if not self._stamping.acquire(timeout=deadline.remaining):
            return None
        try:
            held = self._usable(use)
            if held and not hmac.compare_digest(held.text.encode(), token.encode()):
                return Replacement(held, lambda: None)
            if not self._replacements.take((service, use), self._clock()):
                return None
            refund = partial(self._replacements.refund, (service, use))
            try:
                return Replacement(self._stamp(use, self._patience, deadline), refund)
            except QuathError as error:
                if isinstance(error, Refused) and error.reason is Reason.TOO_FAST:
                    return None
                refund()
                raise
        finally:
            self._stamping.release()

    def cycle(self, suite_name: str | None = None) -> None:
        """Replace the key now, with one of the same suite or of the one named."""
        suite = None if suite_name is None else suite_by_name(suite_name)
        deadline = self._patience.deadline()
        self._patience.retry(lambda: self._try(lambda s: s.cycle(suite), deadline), deadline)

    def status(self) -> dict[str, Any]:
        """What the key file says, without its secrets. The server is not asked."""
        key_file = self._read(self._patience.deadline())
        enrolment, *others = key_file.enrolments
        known = enrolment.recovery
        return {
            "id": str(enrolment.client_id),
            "enrolled": enrolment.finished,
            "suite": enrolment.key.suite.name,
            "key_fingerprint": enrolment.key.public_key.fingerprint.hex(),
            "protocol_time": enrolment.protocol_time,
            "pending_cycles": [pending.key.suite.name for pending in enrolment.pending],
            "pending_credentials": sum(not other.set_aside for other in others),
            "server_url": self._server_url or enrolment.server_url,
            "server_fingerprint": enrolment.pin.fingerprint.hex(),
            "recovery_fingerprint": known.fingerprint.hex() if known else None,
            "recovery_epoch": known.epoch if known else None,
            "remembered_cycles": len(enrolment.cycles),
            "key_file": str(self._path),
            "sealed": key_file.seal is not None,
            "key_exposed": key_file.is_exposed,
            **enrolment.contacts.fields(),
            "barred": bar.name if (bar := enrolment.contacts.bar) else None,
        }

    def _usable(self, use: Use) -> HeldToken | None:
        held = self._tokens.get(use)
        return held if held and self._clock() < held.usable_until else None

    def _renew(self, use: Use, held: HeldToken) -> HeldToken:
        if self._clock() < held.renew_at:
            return held
        timeout = min(self._patience.timeout, RENEWAL_TIMEOUT)
        brief = replace(self._patience, attempts=1, timeout=timeout)
        try:
            return self._stamp(use, brief, brief.deadline())
        except (Unavailable, StorageError, Refused):
            if not self._usable(use):
                raise
        self._tokens[use] = held.postponed(self._clock())
        return held

    def _stamp(self, use: Use, patience: Patience, deadline: Deadline) -> HeldToken:
        def stamp(session: Session) -> HeldToken:
            asked_at = self._clock()
            outcome = session.token(use.permissions)
            return HeldToken.of(
                outcome.result.to_text(), asked_at, self._clock(), outcome.expires_in
            )

        try:
            held = patience.retry(lambda: self._try(stamp, deadline), deadline)
        except Refused as refused:
            if refused.reason in _REVOKING:
                self._tokens.clear()
            elif refused.reason is not Reason.TOO_FAST:
                self._tokens.pop(use, None)
            raise
        self._tokens[use] = held
        return held

    def _try(self, action: Callable[[Session], T], deadline: Deadline) -> T:
        """Act with the key in use or, if the server will not have it, with a newer credential's."""
        with self._open(deadline) as key_file:
            first, *others = key_file.enrolments
            failures: list[Unavailable | Refused] = []
            for enrolment in [first, *(one for one in reversed(others) if not one.set_aside)]:
                session = self._session(key_file, enrolment, deadline)
                try:
                    return action(session)
                except Unavailable as failure:
                    if failure.status == 401:
                        enrolment.contacts.went_unrecognised()
                    failures.append(failure)
                except Refused as failure:
                    if failure.reason is not Reason.DEREGISTERED and session.proved:
                        raise
                    failures.append(failure)
                finally:
                    if session.proved and enrolment is not first:
                        enrolling.promote(key_file, enrolment)
                        self._tokens.clear()
            raise next((one for one in failures if isinstance(one, Refused)), failures[0])

    def _is_deregistered(self, key_file: KeyFile, deadline: Deadline) -> bool:
        try:
            self._session(key_file, key_file.enrolments[0], deadline).token(NO_PERMISSIONS)
        except Refused as refused:
            return refused.reason is Reason.DEREGISTERED
        except Unavailable:
            pass
        return False

    def _session(self, key_file: KeyFile, enrolment: Enrolment, deadline: Deadline) -> Session:
        url = self._server_url or enrolment.server_url
        remote = Remote(self._wire, url, deadline, enrolment)
        return Session(key_file, enrolment, remote, self._running)

    @contextmanager
    def _open(self, deadline: Deadline) -> Iterator[KeyFile]:
        if not os.path.lexists(self.home):
            raise self._not_enrolled()
        with locked(followed(self._path).parent, deadline):
            key_file = self._read(deadline)
            self._running.apply_anchors(key_file)
            try:
                yield key_file
            finally:
                self._running.note_anchors(key_file)
                self._running.apply_anchors(key_file)
                # What had to be on disk is there already. The rest can be learnt again.
                with suppress(StorageError):
                    key_file.save()

    def _read(self, deadline: Deadline) -> KeyFile:
        if (key_file := KeyFile.read(self._path, deadline)) is None:
            raise self._not_enrolled()
        return key_file

    def _not_enrolled(self) -> NotEnrolled:
        return NotEnrolled(f"no device is enrolled in {self.home}: run quath-device enroll")
