"""A device that speaks raw protocol to the WSGI application, so that tests see every status."""

from protocol import kem
from protocol.client import change_machine, stamp_machine
from protocol.keys import PrivateKey
from protocol.messages import Cycle, Stamp
from protocol.permissions import NO_PERMISSIONS
from protocol.tokens import Token
from registry.keys import server_keys
from registry.models import Client, Event, Identity, Key
from registry.models import Token as TokenRow


class RawDevice:
    def __init__(self, api, credential):
        self.api = api
        self.id = credential.client_id
        self.key = credential.private_key
        self.suite = self.key.suite

    def send(self, message):
        return self.api.post(f"/api/v1/messages/{self.suite.name}", content=bytes(message))

    def cycle_request(self):
        new_key = PrivateKey.generate(self.suite)
        return Cycle.signed(self.id, new_key, self.key), new_key

    def cycle(self):
        request, new_key = self.cycle_request()
        self._run(change_machine(request, server_keys.current_key(self.suite)))
        self.key = new_key
        return self

    def stamp_request(self, time):
        encapsulation_key, _ = kem.generate(self.suite)
        preview = Token(1, self.suite.id, self.id, NO_PERMISSIONS, time, encapsulation_key[:32])
        return Stamp.signed(preview, encapsulation_key, self.key)

    def token(self, permissions=NO_PERMISSIONS):
        time, server_key = self.row.protocol_time, server_keys.current_key(self.suite)
        return self._run(stamp_machine(self.id, self.key, time, server_key, permissions)).to_text()

    @property
    def row(self):
        return Client.objects.get(id=self.id)

    def _run(self, machine):
        return machine.run(lambda data: self.send(data).content)


def stored_state():
    """All that a message can change, for asserting that it changed nothing."""
    return [
        list(model.objects.order_by("pk").values())
        for model in (Client, Event, Identity, Key, TokenRow)
    ]
