"""A server to test the rules against, whatever store is behind it.

Requests go in as bytes and answers come back through the client's machines, so each outcome has
had its signature and its tie to the request checked.
"""

import secrets
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple
from uuid import UUID, uuid4

from protocol import kem
from protocol.client import change_machine, stamp_steps
from protocol.errors import NotAuthentic
from protocol.keys import PrivateKey
from protocol.machine import Machine
from protocol.messages import Cycle, Deregister, Reenroll, Register, Stamp
from protocol.permissions import NO_PERMISSIONS
from protocol.refusals import Refused
from protocol.server.check import check_token
from protocol.server.exchange import server_machine
from protocol.server.store import FindClient, Work
from protocol.suites import DEFAULT_SUITES, Suite
from protocol.tokens import Token

LEVEL_1, LEVEL_3, LEVEL_5 = DEFAULT_SUITES
OK = "OK"
NOT_AUTHENTIC = "NOT_AUTHENTIC"


@dataclass
class Party:
    """A device or an administrator."""

    id: UUID
    key: PrivateKey


class Outcome(NamedTuple):
    #: OK, NOT_AUTHENTIC or the name of a refusal's reason.
    name: str
    next_time: int = 0
    wanted_suite: Suite | None = None
    token: Token | None = None


class Server(ABC):
    #: Whether there is time for every combination, even of those that others imply.
    thorough = True

    def __init__(self):
        self.now = time.time() // 60 * 60
        self.enabled = DEFAULT_SUITES
        self._decapsulation_keys = {}
        self.administrator = self.new_administrator(LEVEL_5)

    @abstractmethod
    def message_store(self, suite):
        """The store for one message."""

    @abstractmethod
    def token_store(self):
        """The store for one token check."""

    # What an operator does. Each store has its own way.

    @abstractmethod
    def add_administrator(self, key):
        """Returns the ID."""

    @abstractmethod
    def dismiss(self, administrator_id): ...

    @abstractmethod
    def set_policy(self, **values): ...

    @abstractmethod
    def grant(self, code, *scopes): ...

    @abstractmethod
    def withdraw(self, code): ...

    @abstractmethod
    def set_resolver(self, mode, resolver): ...

    @abstractmethod
    def suspend(self, client_id): ...

    @abstractmethod
    def resume(self, client_id): ...

    @abstractmethod
    def order_cycle(self, client_id, suite=None): ...

    @abstractmethod
    def reprieve(self, client_id):
        """Let a lapsed key cycle, for at least a day from `now` and less than a year."""

    @abstractmethod
    def revoke(self, token): ...

    @abstractmethod
    def rotate_server_keys(self): ...

    @abstractmethod
    def chain(self, suite, pin=None):
        """The links from the pin to the current key, or None."""

    @abstractmethod
    def recovery(self, suite):
        """What the route for anchors says, or None while there is none."""

    # What only a test does.

    @abstractmethod
    def set_protocol_time(self, client_id, protocol_time): ...

    @abstractmethod
    def contents(self):
        """All that is stored, as bytes to search."""

    @abstractmethod
    def undone_afterwards(self):
        """A context manager that puts the store back as it was."""

    def record(self, device):
        return FindClient(device.id).do(self.message_store(LEVEL_1))

    def check(self, token):
        return check_token(self.token_store(), token.to_text(), self.now)

    # Requests, signed but not sent.

    def register_request(self, device, by=None):
        by = by or self.administrator
        return Register.signed(device.id, device.key, by.id, by.key)

    def cycle_request(self, device, key=None):
        return Cycle.signed(device.id, key or PrivateKey.generate(device.key.suite), device.key)

    def reenroll_request(self, device, key=None, count=0, by=None):
        by = by or self.administrator
        key = key or PrivateKey.generate(device.key.suite)
        return Reenroll.signed(device.id, key, by.id, by.key, count)

    def deregister_request(self, device, by=None, suite=None):
        by = by or device
        return Deregister.signed(suite or device.key.suite, device.id, by.id, by.key)

    def stamp_request(self, device, at=None, encapsulation_key=None, **preview_fields):
        suite = device.key.suite
        at = self.record(device).protocol_time if at is None else at
        preview = Token(1, suite.id, device.id, NO_PERMISSIONS, at, secrets.token_bytes(32))
        fresh_key, decapsulation_key = kem.generate(suite)
        request = Stamp.signed(
            replace(preview, **preview_fields), encapsulation_key or fresh_key, device.key
        )
        self._decapsulation_keys[request.encapsulation_key] = decapsulation_key
        return request

    # Sending them.

    def begin(self, suite, data):
        """A machine that has the request, and the store to do its work."""
        machine = server_machine(suite, self.now, self.enabled)
        machine.recv(data)
        return machine, self.message_store(suite)

    def answer(self, suite, data, do=Work.do):
        machine, store = self.begin(suite, data)
        return machine.run(lambda work: do(work, store))

    def send(self, request):
        try:
            answer = self.answer(request.suite, bytes(request))
        except NotAuthentic:
            return Outcome(NOT_AUTHENTIC)
        return self.read(request, answer.data)

    def read(self, request, answer, server_key=None):
        """What the sender of `request` makes of the answer's bytes."""
        server_key = server_key or self.chain(request.suite)[-1].key
        if isinstance(request, Stamp):
            decapsulation_key = self._decapsulation_keys[request.encapsulation_key]
            client = Machine(stamp_steps(request, decapsulation_key, server_key))
        else:
            client = change_machine(request, server_key)
        try:
            result = client.run(lambda _: answer)
        except Refused as no:
            return Outcome(no.reason.name, no.refusal.next_time, no.refusal.wanted_suite)
        return Outcome(OK, token=result if isinstance(result, Token) else None)

    # Whole exchanges that are meant to succeed.

    def must(self, request):
        outcome = self.send(request)
        assert outcome.name == OK
        return outcome

    def new_administrator(self, suite):
        key = PrivateKey.generate(suite)
        return Party(self.add_administrator(key.public_key), key)

    def registered(self, suite=LEVEL_1):
        """A device that still has its delivered key."""
        device = stranger(suite)
        self.must(self.register_request(device))
        return device

    def enrolled(self, suite=LEVEL_1):
        """A device that has done its first cycle."""
        device = self.registered(suite)
        self.cycle(device)
        return device

    def cycle(self, device, suite=None):
        """Returns the request, for a test to replay."""
        key = PrivateKey.generate(suite or device.key.suite)
        self.must(request := self.cycle_request(device, key))
        device.key = key
        return request

    def reenroll(self, device, count=0):
        key = PrivateKey.generate(device.key.suite)
        self.must(request := self.reenroll_request(device, key, count))
        device.key = key
        return request

    def deregister(self, device):
        self.must(request := self.deregister_request(device, by=self.administrator))
        return request

    def token(self, device, **preview_fields):
        return self.must(self.stamp_request(device, **preview_fields)).token

    def stamp(self, device, **fields):
        return self.send(self.stamp_request(device, **fields))


def stranger(suite=LEVEL_1):
    return Party(uuid4(), PrivateKey.generate(suite))
