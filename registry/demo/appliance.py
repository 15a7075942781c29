"""A device that keeps its key in memory, and sends real messages to the server's own code."""

from protocol.client import change_machine, stamp_machine
from protocol.credentials import Credential
from protocol.keys import PrivateKey
from protocol.messages import Cycle
from protocol.permissions import permissions_for
from protocol.refusals import Reason, Refused
from protocol.suites import Suite
from registry.events.origins import new_origin
from registry.keys import server_keys
from registry.operations import messages

_TRIES = 4


class Appliance:
    def __init__(self, credential: Credential, address: str, code: str) -> None:
        self.id, self.key = credential.client_id, credential.private_key
        self.address, self.code = address, code
        self.protocol_time = 0
        self.must_cycle = True
        self.wanted_suite: Suite | None = None

    def token(self) -> str | None:
        """None if the server refuses for a reason that a device cannot mend."""
        for _ in range(_TRIES):
            try:
                if self.must_cycle:
                    self._cycle(self.wanted_suite or self.key.suite)
                return self._stamp()
            except Refused as refused:
                if refused.reason is Reason.CYCLE_REQUIRED:
                    self.must_cycle, self.wanted_suite = True, refused.refusal.wanted_suite
                self.protocol_time = refused.refusal.next_time
                if refused.reason not in (Reason.CYCLE_REQUIRED, Reason.WRONG_TIME):
                    break
        return None

    def _cycle(self, suite: Suite) -> None:
        key = PrivateKey.generate(suite)
        machine = change_machine(
            Cycle.signed(self.id, key, self.key), server_keys.current_key(suite)
        )
        machine.run(lambda data: self._send(suite, data))
        self.key, self.protocol_time, self.must_cycle = key, 0, False

    def _stamp(self) -> str:
        suite, permissions = self.key.suite, permissions_for(self.code)
        server_key = server_keys.current_key(suite)
        machine = stamp_machine(self.id, self.key, self.protocol_time, server_key, permissions)
        token = machine.run(lambda data: self._send(suite, data))
        self.protocol_time += 1
        return token.to_text()

    def _send(self, suite: Suite, data: bytes) -> bytes:
        return messages.answer(suite, data, new_origin(self.address)).data
