import pytest
from django.core import checks
from django.db import connection, transaction

from protocol.suites import SUITES
from registry.audit import sealer
from registry.events.actions import Action
from registry.events.writing import SERVER, record
from registry.monitoring.checks import TAG
from registry.operations import devices, server_keys


@pytest.fixture
def found(installed, settings, tmp_path, monkeypatch):
    settings.QUATH_HOME = tmp_path
    monkeypatch.setattr("sqlite3.sqlite_version_info", (3, 51, 3))

    def found():
        messages = checks.run_checks(tags=[TAG], databases=["default"])
        assert all(message.hint for message in messages)
        return {message.id.removeprefix("quath."): message.msg for message in messages}

    assert found() == {}
    return found


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("QUATH_PERMISSION_RESOLVERS", {9: "absent.resolve"}, ["E001"]),
        ("QUATH_PERMISSION_RESOLVERS", {9: "math.pi"}, ["E001"]),
        ("QUATH_PERMISSION_RESOLVERS", {9: "math.floor"}, []),
        ("QUATH_BIND", "0.0.0.0:8000", ["W001"]),
        ("QUATH_BIND", "[::]:8000", ["W001"]),
        ("QUATH_BIND", "[::1]:8000", []),
        ("QUATH_URL", "http://auth.example.org", ["W002"]),
        ("QUATH_URL", "https://auth.example.org", ["W003"]),
        ("DEBUG", True, ["W005"]),
        ("CELERY_BROKER_URL", "rediss://cache?ssl_cert_reqs=CERT_NONE", ["W013"]),
        ("CELERY_BROKER_URL", "rediss://cache?ssl_cert_reqs=required", []),
    ],
)
def test_settings(found, settings, name, value, expected):
    setattr(settings, name, value)
    assert list(found()) == expected


def test_a_master_key_that_anyone_can_read(found, settings, tmp_path):
    copy = tmp_path / "key"
    copy.write_bytes(settings.QUATH_MASTER_KEY_FILE.read_bytes())
    copy.chmod(0o644)
    settings.QUATH_MASTER_KEY_FILE = copy
    assert list(found()) == ["W004"]


def test_devices_left_on_a_disabled_suite(found, settings, register, operator):
    register(), register()
    devices.deregister(operator, register().client_id, "")
    settings.QUATH_SUITES = (SUITES["ml-dsa-65"],)
    assert "ml-dsa-44 is disabled, so the devices that use it (2)" in found()["W006"]


def test_a_database_that_has_gone_back_in_time(found, register):
    with transaction.atomic():
        register()
        sealer.seal()
        transaction.set_rollback(True)
    assert list(found()) == ["W007"]


def test_server_keys_that_no_backup_holds(found, operator):
    record(Action.SERVER_BACK_UP, operator, SERVER)
    server_keys.rotate(operator)
    assert list(found()) == ["W008"]
    record(Action.SERVER_BACK_UP, operator, SERVER)
    assert found() == {}


def test_sqlite_with_the_wal_reset_bug(found, monkeypatch):
    mended = [(3, 44, 6), (3, 50, 7), (3, 53, 0)]
    for version in [(3, 34, 1), (3, 44, 5), (3, 45, 9), (3, 50, 6), (3, 51, 2), *mended]:
        monkeypatch.setattr("sqlite3.sqlite_version_info", version)
        assert ("W009" in found()) == (connection.vendor == "sqlite" and version not in mended)
