import pickle
from contextlib import contextmanager
from dataclasses import replace
from uuid import uuid4

from protocol.server.check import token_hash
from protocol.server.memory import MemoryStore
from protocol.server.records import DAY
from protocol.suites import DEFAULT_SUITES
from tests.rules.server import Server


class MemoryServer(Server):
    def __init__(self, suites=DEFAULT_SUITES):
        self.store = MemoryStore(suites)
        super().__init__()
        self.enabled = suites

    def message_store(self, suite):
        return self.store

    def token_store(self):
        return self.store

    def add_administrator(self, key):
        self.store.add_administrator(administrator_id := uuid4(), key)
        return administrator_id

    def dismiss(self, administrator_id):
        del self.store.administrators[administrator_id]

    def set_policy(self, **values):
        self.store.policy = replace(self.store.policy, **values)

    def grant(self, code, *scopes):
        self.store.codes[code] = scopes

    def withdraw(self, code):
        del self.store.codes[code]

    def set_resolver(self, mode, resolver):
        self.store.resolvers[mode] = resolver

    def suspend(self, client_id):
        self.store.suspend(client_id)

    def resume(self, client_id):
        self.store.resume(client_id)

    def order_cycle(self, client_id, suite=None):
        self.store.order_cycle(client_id, suite)

    def reprieve(self, client_id):
        self.store.reprieve(client_id, self.now + 2 * DAY)

    def revoke(self, token):
        self.store.revoked.add(token_hash(token))

    def rotate_server_keys(self):
        self.store.rotate_server_keys()

    def chain(self, suite, pin=None):
        return self.store.chain(suite, pin)

    def recovery(self, suite):
        return self.store.recovery(suite)

    def set_protocol_time(self, client_id, protocol_time):
        clients = self.store.clients
        clients[client_id] = clients[client_id]._replace(protocol_time=protocol_time)

    def contents(self):
        # The server's own private keys cannot be pickled, and are meant to be there.
        return pickle.dumps({**vars(self.store), "server_keys": None, "resolvers": None})

    @contextmanager
    def undone_afterwards(self):
        saved, now = copy_of_containers(vars(self.store)), self.now
        try:
            yield
        finally:
            vars(self.store).update(saved)
            self.now = now


def copy_of_containers(value):
    if isinstance(value, dict):
        return {name: copy_of_containers(item) for name, item in value.items()}
    return value.copy() if isinstance(value, list | set) else value
