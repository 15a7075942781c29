"""The real device client, on a machine whose power and disk can fail."""

from contextlib import suppress
from unittest import mock

from protocol.device import Device, keyfile
from protocol.host.errors import StorageError
from protocol.host.stored_keys import read_key

DISK_FATES = ("written", "full", "crash before the write", "crash after the write")


class PowerCut(BaseException):
    pass


class Appliance:
    def __init__(self, client_id, home, network):
        self.id, self.home, self.network = client_id, home, network
        self.path = home / keyfile.FILE_NAME
        #: Every private key that it has been given or has written down, by public key.
        self.keys = {}
        self.sleeps = []
        self._powered = True
        self._start()

    def _start(self):
        server = self.network.server
        self.device = Device(
            self.home,
            transport=self.network,
            clock=lambda: server.now,
            sleep=self.sleeps.append,
            attempts=2,
        )

    def run(self, call, faults=(), disk=()):
        """Call the client under those faults. Returns None if the power was cut."""
        fates, real_write = iter(disk), keyfile.write_document

        def write(*arguments):
            # Python's `finally` blocks still run, but a machine that is off writes nothing.
            fate = next(fates, "written") if self._powered else "crash before the write"
            if fate == "full":
                raise StorageError("no space left on the device")
            if fate != "crash before the write":
                real_write(*arguments)
                self._note_keys(arguments[-1])
            if fate != "written":
                self._cut_power()

        self.network.faults.extend(faults)
        self.network.crash_device = self._cut_power
        try:
            with mock.patch.object(keyfile, "write_document", write), suppress(PowerCut):
                return call(self.device)
        finally:
            self.network.faults.clear()
            if not self._powered:
                self._powered = True
                self._start()

    def _cut_power(self):
        self._powered = False
        raise PowerCut

    def _note_keys(self, fields):
        known = {key.fingerprint.hex() for key in self.keys}
        for enrolment in fields["enrolments"]:
            for holder in (enrolment, *enrolment["pending"]):
                if holder["key"]["fingerprint"] not in known:
                    key = read_key(holder["key"])
                    self.keys[key.public_key] = key

    def has_on_disk(self, public_key):
        """As a key in use, a pending one, or the one that a credential delivered."""
        return self.path.exists() and public_key.fingerprint.hex() in self.path.read_text()
