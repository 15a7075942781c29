import sys
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from types import ModuleType, SimpleNamespace
from unittest import mock
from uuid import uuid4

from django.db import connection, transaction

from registry.database.lanes import finish
from registry.errors import OperationError
from registry.keys import anchors, server_keys
from registry.models import DEFAULT_GROUP, Administrator, Client, Group, Permission
from registry.operations import administrators, devices, permissions, tokens
from registry.operations.server_keys import rotate
from registry.store import nonces
from registry.store.database import DatabaseStore
from registry.store.resolvers import resolve_scopes
from registry.store.tokens import look_up, look_up_signer
from tests.adversary.effort import LONG
from tests.rules.server import Server


class DatabaseServer(Server):
    thorough = LONG

    def __init__(self, operator, settings, monkeypatch):
        self.operator, self.settings, self.monkeypatch = operator, settings, monkeypatch
        super().__init__()

    def message_store(self, suite):
        return DatabaseStore(suite, self.now, self.operator.origin)

    def token_store(self):
        def spend_nonce(work):
            found = finish(look_up_signer(work.key_id, None))
            return finish(nonces.spend(work, found.token_id, found.signing.client_id))

        return SimpleNamespace(
            find_signing_token=lambda work: finish(look_up_signer(work.key_id, None)).signing,
            spend_nonce=spend_nonce,
            find_token=lambda work: finish(look_up(work.token_hash, work.code, None)).token,
            resolve_scopes=resolve_scopes,
        )

    def add_administrator(self, key):
        return administrators.add_key_holder(self.operator, f"registrar-{uuid4().hex}", key).id

    def dismiss(self, administrator_id):
        Administrator.objects.filter(id=administrator_id).update(is_active=False)

    def set_policy(self, **values):
        Group.objects.filter(name=DEFAULT_GROUP).update(**values)

    def grant(self, code, *scopes):
        self._set_grant(permissions.define(self.operator, code, scopes), True)

    def withdraw(self, code):
        self._set_grant(Permission.objects.get(code=code), False)

    def _set_grant(self, permission, granted):
        group = Group.objects.get(name=DEFAULT_GROUP)
        permissions.set_grant(self.operator, permission, group, granted)

    def set_resolver(self, mode, resolver):
        module = ModuleType("deployment")
        module.resolver = resolver
        self.monkeypatch.setitem(sys.modules, "deployment", module)
        self.settings.QUATH_PERMISSION_RESOLVERS = {mode: "deployment.resolver"}

    def suspend(self, client_id):
        self._operate(devices.suspend, client_id)

    def resume(self, client_id):
        self._operate(devices.resume, client_id)

    def order_cycle(self, client_id, suite=None):
        self._operate(devices.order_cycle, client_id, suite)

    def reprieve(self, client_id):
        now = datetime.fromtimestamp(self.now, UTC)
        with mock.patch("django.utils.timezone.now", lambda: now):
            self._operate(devices.reprieve, client_id)

    def _operate(self, operation, client_id, *arguments):
        # The memory store ignores what is done to a deregistered device, and this one objects.
        gone = Client.objects.filter(id=client_id, state="deregistered").exists()
        with suppress(*[OperationError] * gone):
            operation(self.operator, client_id, "A test of the rules", *arguments)

    def revoke(self, token):
        tokens.revoke_as_holder([token.to_text()], self.operator.origin)

    def rotate_server_keys(self):
        rotate(self.operator)

    def chain(self, suite, pin=None):
        return server_keys.chain(suite, pin)

    def recovery(self, suite):
        return anchors.offer(suite)

    def set_protocol_time(self, client_id, protocol_time):
        Client.objects.filter(id=client_id).update(protocol_time=protocol_time)

    def contents(self):
        values = []
        with connection.cursor() as cursor:
            for table in connection.introspection.table_names():
                cursor.execute(f"SELECT * FROM {connection.ops.quote_name(table)}")
                values += [value for row in cursor.fetchall() for value in row]
        return b"\n".join(
            bytes(value) if isinstance(value, bytes | memoryview) else str(value).encode()
            for value in values
        )

    @contextmanager
    def undone_afterwards(self):
        now = self.now
        try:
            with transaction.atomic():
                yield
                transaction.set_rollback(True)
        finally:
            self.now = now
