import gc
from contextlib import contextmanager

import httpx
import pytest
from django.db import connection

from protocol.device import Device
from protocol.keys import PrivateKey
from protocol.suites import SUITES
from quath_site.dispatch import Dispatcher
from registry.events.actors import operator_actor
from registry.events.tallies import tallies
from registry.keys.signers import Signer
from registry.operations import administrators, enrolment, services
from registry.operations import installation as start_up
from registry.store.descriptions import Description
from tests.support.messages import RawDevice
from tests.support.server import installation

pytest_plugins = [
    "tests.support.browser",
    "tests.support.flush",
    "tests.support.people",
    "tests.support.provider",
    "tests.support.selection",
    "tests.support.skips",
]
# Importing the WSGI application would start a thread that writes to any test's database.
tallies.start_flushing = lambda: None
# With thousands of tests collected, the usual pace of collection is a tenth of the run.
gc.set_threshold(50_000)


@pytest.fixture
def installed(db):
    """A prepared database in this process. To commit for real, also use `transactional_db`."""
    tallies.__init__()
    start_up.create_missing()


@pytest.fixture
def operator(installed):
    return operator_actor()


@pytest.fixture
def signer(operator):
    key = PrivateKey.generate(SUITES["ml-dsa-87"])
    return Signer(administrators.add_key_holder(operator, "factory", key.public_key).id, key)


@pytest.fixture
def register(operator, signer):
    """Registers a device, and returns its `Credential`."""

    def register(name="Pump", suite="ml-dsa-44", **fields):
        return enrolment.register(operator, signer, Description(name, **fields), SUITES[suite])

    return register


@pytest.fixture
def transport(installed):
    """The whole WSGI application, in this process and thread."""
    return httpx.WSGITransport(Dispatcher())


@pytest.fixture
def api(transport):
    with httpx.Client(transport=transport, base_url="http://127.0.0.1:8000") as client:
        yield client


@pytest.fixture
def enrol(register, transport, tmp_path):
    """Registers a device and enrols the real client, which gets its ID as `id`."""

    def enrol(*arguments, **fields):
        credential = register(*arguments, **fields)
        home = tmp_path / str(credential.client_id)
        device = Device(home, transport=transport, sleep=lambda seconds: None)
        device.enroll(credential.to_text())
        device.id = credential.client_id
        return device

    return enrol


@pytest.fixture
def introspect(api, operator):
    service, secret = services.add(operator, "readings")

    def introspect(token):
        auth = (str(service.id), secret)
        return api.post("/api/v1/introspect", data={"token": token}, auth=auth).json()

    return introspect


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A real `quath serve`, for tests that neither stop it nor change its policy.

    Kept for the whole run, it would spend more on background work than on starting again.
    """
    with installation(tmp_path_factory.mktemp("server")) as server:
        yield server.start()


@pytest.fixture
def raw_device(api, register):
    """A level 1 device that has done its first cycle."""
    return RawDevice(api, register()).cycle()


@pytest.fixture
def no_returning(installed, monkeypatch):
    """As SQLite before 3.35: Django does without RETURNING, and so must we."""
    if connection.vendor != "sqlite":
        yield
        return
    statements = []
    monkeypatch.setattr(connection.features, "can_return_columns_from_insert", False)
    connection.connection.set_trace_callback(statements.append)
    yield
    if connection.connection:
        connection.connection.set_trace_callback(None)
    assert statements and not [sql for sql in statements if "RETURNING" in sql]


@pytest.fixture
def break_audit_trail(transactional_db):
    """Within this context the database itself refuses every new event."""

    def rename(old, new):
        with connection.cursor() as cursor:
            cursor.execute(f"ALTER TABLE {old} RENAME TO {new}")

    @contextmanager
    def broken():
        rename("registry_event", "registry_event_away")
        try:
            yield
        finally:
            rename("registry_event_away", "registry_event")

    return broken
