"""What a device keeps: `device.json` in its home. It never holds a token."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from uuid import UUID

from protocol.credentials import Credential, check_server_url
from protocol.device import sealing
from protocol.device.contacts import Contacts
from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed, NotAuthentic
from protocol.host.errors import StorageError
from protocol.host.remote import Pin
from protocol.host.storage import read_document, write_document
from protocol.host.stored_keys import key_fields, read_key, read_recovery, recovery_fields
from protocol.host.timing import DEFAULT_TIMEOUT, Deadline
from protocol.keys import PrivateKey, PublicKey
from protocol.messages import Cycle, parse_request
from protocol.recovery import RecoveryPin
from protocol.suites import Suite, suite_by_name

FILE_NAME = "device.json"
FORMAT = "quath-device"
VERSION = 1


@dataclass(slots=True, eq=False)
class PendingCycle:
    """A key that the server may have installed, or may yet."""

    key: PrivateKey
    request: Cycle
    #: The server key of the new suite, if the suite changes.
    pin: Pin | None

    def is_approved_by(self, key: PrivateKey) -> bool:
        try:
            self.request.verify_approval(key.public_key)
        except NotAuthentic:
            return False
        return True


@dataclass(slots=True, eq=False)
class Enrolment:
    """One credential, and what has become of it."""

    client_id: UUID
    server_url: str
    pin: Pin
    key: PrivateKey
    #: The fingerprint of the key that the credential delivered.
    credential: bytes
    protocol_time: int = 0
    pending: list[PendingCycle] = field(default_factory=list)
    #: Another enrolment has been proved since, so this one is tried only when asked for.
    set_aside: bool = False
    contacts: Contacts = field(default_factory=Contacts)
    #: The last confirmed CYCLEs, oldest first. They hold no secret.
    cycles: list[Cycle] = field(default_factory=list)
    recovery: RecoveryPin | None = None
    anchor_due: bool = True

    @classmethod
    def of(cls, credential: Credential) -> Self:
        key, pin = credential.private_key, Pin(credential.server_fingerprint)
        fingerprint = key.public_key.fingerprint
        return cls(credential.client_id, credential.server_url, pin, key, fingerprint)

    @property
    def finished(self) -> bool:
        """The device has replaced the delivered key with one of its own."""
        return self.key.public_key.fingerprint != self.credential

    def repin(self, key: PublicKey) -> None:
        self.trust_only(Pin(key.fingerprint, key))

    def trust_only(self, trusted: Pin) -> None:
        """A pin of another suite keeps the fingerprint alone, and finds its key by a chain."""
        pins = [(self.pin, self.key), *((one.pin, one.key) for one in self.pending if one.pin)]
        for pin, own in pins:
            pin.fingerprint = trusted.fingerprint
            pin.key = trusted.key if trusted.key and trusted.key.suite is own.suite else None


@dataclass(slots=True)
class KeyFile:
    path: Path
    #: The first is in use. The rest are unfinished or set aside, and may hold the only good key.
    enrolments: list[Enrolment] = field(default_factory=list)
    #: The credentials of enrolments that are over.
    spent: list[bytes] = field(default_factory=list)
    seal: sealing.Seal | None = None
    _on_disk: tuple[dict[str, Any], sealing.Seal | None] | None = field(default=None, repr=False)

    @classmethod
    def read(cls, path: Path, deadline: Deadline | None = None) -> "KeyFile | None":
        def parse(document: Any, seal: sealing.Seal | None = None) -> "KeyFile":
            enrolments = [_read_enrolment(entry) for entry in document["enrolments"]]
            if not enrolments:
                raise Malformed("no enrolment")
            key_file = cls(path, enrolments, [*map(bytes.fromhex, document["spent"])], seal)
            key_file._on_disk = key_file._fields(), seal
            return key_file

        def parse_sealed(document: Any) -> "KeyFile":
            return parse(*sealing.opened(path, document, deadline or Deadline(DEFAULT_TIMEOUT)))

        try:
            return read_document(path, FORMAT, VERSION, parse)
        except StorageError:
            if not sealing.looks_sealed(path):
                raise
        return read_document(path, FORMAT, sealing.VERSION, parse_sealed)

    def save(self) -> None:
        if (fields := self._fields(), self.seal) != self._on_disk:
            # A write that fails may have got as far as the rename.
            self._on_disk = None
            if self.seal:
                used = [one.credential for one in self.enrolments if one.finished] + self.spent
                write_document(self.path, FORMAT, sealing.VERSION, self.seal.close(fields, used))
            else:
                write_document(self.path, FORMAT, VERSION, fields)
            self._on_disk = fields, self.seal

    def seal_to_tpm(self, deadline: Deadline) -> None:
        """From the next `save` on."""
        if not self.seal:
            keys = [one.key for one in self.enrolments]
            keys += [pending.key for one in self.enrolments for pending in one.pending]
            exposed = tuple(key.public_key.fingerprint for key in keys)
            self.seal = sealing.Seal.new(deadline, exposed)

    @property
    def is_exposed(self) -> bool:
        """The key in use has been on the disk in the clear, so a copy of it may exist."""
        return not self.seal or self.enrolments[0].key.public_key.fingerprint in self.seal.exposed

    def _fields(self) -> dict[str, Any]:
        return {
            "enrolments": [_enrolment_fields(enrolment) for enrolment in self.enrolments],
            "spent": [fingerprint.hex() for fingerprint in self.spent],
        }


def _pin_fields(pin: Pin) -> dict[str, str | None]:
    raw = to_base64url(pin.key.raw) if pin.key else None
    return {"fingerprint": pin.fingerprint.hex(), "public_key": raw}


def _read_pin(fields: Any, suite: Suite) -> Pin:
    raw = fields["public_key"]
    key = PublicKey(suite, from_base64url(raw)) if raw else None
    pin = Pin(bytes.fromhex(fields["fingerprint"]), key)
    if key and key.fingerprint != pin.fingerprint:
        raise Malformed("the server key does not match its fingerprint")
    return pin


def _enrolment_fields(enrolment: Enrolment) -> dict[str, Any]:
    return {
        "id": str(enrolment.client_id),
        "server_url": enrolment.server_url,
        "credential": enrolment.credential.hex(),
        "key": key_fields(enrolment.key),
        "protocol_time": enrolment.protocol_time,
        "set_aside": enrolment.set_aside,
        **enrolment.contacts.fields(),
        "pin": _pin_fields(enrolment.pin),
        "pending": [
            {
                "key": key_fields(pending.key),
                "request": to_base64url(bytes(pending.request)),
                "pin": _pin_fields(pending.pin) if pending.pin else None,
            }
            for pending in enrolment.pending
        ],
        "recovery": recovery_fields(enrolment.recovery),
        "anchor_due": enrolment.anchor_due,
        "cycles": [
            {"suite": cycle.suite.name, "request": to_base64url(bytes(cycle))}
            for cycle in enrolment.cycles
        ],
    }


def _read_enrolment(fields: Any) -> Enrolment:
    key, protocol_time = read_key(fields["key"]), fields["protocol_time"]
    check_server_url(fields["server_url"])
    if type(protocol_time) is not int or not 0 <= protocol_time < 2**64:
        raise Malformed("not a protocol time")
    return Enrolment(
        UUID(fields["id"]),
        fields["server_url"],
        _read_pin(fields["pin"], key.suite),
        key,
        bytes.fromhex(fields["credential"]),
        protocol_time,
        [_read_pending(entry, key.suite) for entry in fields["pending"]],
        fields["set_aside"] is True,
        Contacts.read(fields),
        # Release 1.0.0 wrote none of these three.
        _read_cycles(fields.get("cycles")),
        read_recovery(fields.get("recovery")),
        fields.get("anchor_due") is not False,
    )


def _read_cycles(entries: Any) -> list[Cycle]:
    """They may never be needed, so a fault in one must not cost the device its key."""
    cycles = []
    for entry in entries if isinstance(entries, list) else ():
        with suppress(Malformed, TypeError, LookupError, AttributeError):
            request = parse_request(suite_by_name(entry["suite"]), from_base64url(entry["request"]))
            if isinstance(request, Cycle):
                cycles.append(request)
    return cycles


def _read_pending(fields: Any, old_suite: Suite) -> PendingCycle:
    key = read_key(fields["key"])
    request = parse_request(key.suite, from_base64url(fields["request"]))
    if not isinstance(request, Cycle) or request.public_key != key.public_key:
        raise Malformed("the pending CYCLE is not for the pending key")
    shares_pin = fields["pin"] is None and key.suite is old_suite
    pin = None if shares_pin else _read_pin(fields["pin"], key.suite)
    return PendingCycle(key, request, pin)
