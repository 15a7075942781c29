"""The procedures of docs/backup.md, with real commands, servers and devices."""

import json
import shutil
import subprocess
import zipfile
from types import SimpleNamespace

import httpx
import psycopg
import pytest

from protocol.device import Device
from protocol.refusals import Reason, Refused
from tests.support.daemons import Postgres, postgres_program
from tests.support.environment import ROOT
from tests.support.processes import verified_events
from tests.support.server import Server, installation

pytestmark = pytest.mark.once


def enrol(server, name):
    credential, home = server.register(), server.folder / name
    Device(home).enroll(credential.to_text())
    return SimpleNamespace(id=str(credential.client_id), home=home, token=Device(home).token())


def live_through(server, back_up):
    """Backs up a running server, and then changes everything that a restore could undo."""
    server.start("web")
    fleet = {name: enrol(server, name) for name in ("plain", "cycled", "suspended", "gone")}
    assert server.service
    back_up()
    httpx.post(f"{server.url}/api/v1/revoke", data={"token": fleet["plain"].token})
    server.quath("rotate_server_key")
    Device(fleet["cycled"].home).cycle("ml-dsa-65")
    server.quath("suspend_device", fleet["suspended"].id)
    server.quath("deregister_device", fleet["gone"].id)
    server.quath("add_service", "latecomer")
    fleet["new"] = enrol(server, "new")
    server.stop()
    return SimpleNamespace(**fleet)


def check_carried_forward(server, fleet, result):
    assert (result["doubtful"], result["faults"], result["shut_outs_known"]) == ({}, [], True)
    assert (result["device_keys_carried"], result["server_keys_carried"]) == (2, 3)
    assert result["devices_to_register_again"] == []
    assert ["latecomer" in change for change in result["changes_to_repeat"]] == [True]
    released = server.run("release_devices")
    assert (json.loads(released.stdout), released.stderr) == ({"released": 3, "still_held": 0}, "")
    server.start("web")
    assert not any(server.introspect(one.token)["active"] for one in vars(fleet).values())
    for device in (fleet.plain, fleet.cycled, fleet.new):
        assert server.introspect(Device(device.home).token())["sub"] == device.id
    for device, reason in ((fleet.suspended, Reason.SUSPENDED), (fleet.gone, Reason.DEREGISTERED)):
        with pytest.raises(Refused) as refused:
            Device(device.home).token()
        assert refused.value.reason is reason
    assert server.run("restore_report").stdout == ""
    events = verified_events(server, server.folder / "export")
    assert [event["action"] for event in events].count("server.restore") == 1
    assert (server.folder / "export" / "vkey").read_text().strip() == result["audit_vkey"]


def test_sqlite_over_a_newer_database(tmp_path):
    backup = tmp_path / "quath.backup"
    with installation(tmp_path, DATABASE_URL="") as server:
        fleet = live_through(server, lambda: server.quath("backup", backup))
        server.quath("rotate_master_key")
        check_carried_forward(server, fleet, server.quath("restore", backup, "--replace"))
        server.stop()
        # Now the replaced database is itself a restored one.
        result = server.quath("restore", backup, "--replace")
        assert (result["held"], result["doubtful"], result["faults"]) == (3, {}, [])
        assert (result["device_keys_carried"], result["server_keys_carried"]) == (2, 3)
        assert len(list(server.home.glob("before-restore-*/master.key"))) == 2


def test_sqlite_after_a_disaster(tmp_path):
    backup, keyless = tmp_path / "quath.backup", tmp_path / "keyless.backup"
    with installation(tmp_path, DATABASE_URL="") as server:
        assert "no installation" in server.run("backup", backup).stderr
        device = enrol(server.start("web"), "device")
        assert server.introspect(device.token)["active"]
        server.quath("backup", backup)
        server.quath("backup", keyless, "--without-master-key")
        assert backup.stat().st_mode & 0o777 == 0o600
        assert "already exists" in server.run("backup", backup).stderr
        server.stop()
        shutil.rmtree(server.home)

        assert "master key cannot be read" in server.run("restore", keyless).stderr
        assert [file.name for file in server.home.iterdir()] == ["in-use.lock"]
        assert server.quath("restore", backup)["changes_to_repeat"] is None
        assert "--replace" in server.run("restore", backup).stderr
        (server.home / "quath.sqlite3").write_bytes(b"damaged" * 1000)
        result = server.quath("restore", keyless, "--replace")
        assert "cannot be read" in result["replaced_database"]
        assert server.quath("release_devices") == {"released": 1, "still_held": 0}
        server.start("web")
        assert not server.introspect(device.token)["active"]
        assert server.introspect(Device(device.home).token())["active"]
        for name in ("master.key", "quath.sqlite3"):
            assert (server.home / name).stat().st_mode & 0o777 == 0o600


def test_postgresql(tmp_path):
    dump, key = tmp_path / "quath.dump", tmp_path / "master.key"

    def back_up():
        command = [postgres_program("pg_dump"), "--format=custom", f"--file={dump}", postgres.url]
        subprocess.run(command, check=True)
        shutil.copy(server.home / "master.key", key)

    with (
        Postgres.running() as postgres,
        installation(tmp_path, DATABASE_URL=postgres.url) as server,
    ):
        fleet = live_through(server, back_up)
        shutil.rmtree(server.home)
        with psycopg.connect(postgres.url, autocommit=True) as database:
            database.execute("CREATE DATABASE quath_restored")
        url = f"{postgres.url.rpartition('/')[0]}/quath_restored"
        options = ["--single-transaction", "--no-owner", f"--dbname={url}"]
        subprocess.run([postgres_program("pg_restore"), *options, dump], check=True)
        server.environment |= {"DATABASE_URL": url, "QUATH_MASTER_KEY_FILE": str(key)}
        result = server.quath("after_restore", "--replaced-database", "postgres")
        check_carried_forward(server, fleet, result)


def test_a_linked_database_is_restored_where_it_lies(tmp_path):
    backup, elsewhere = tmp_path / "quath.backup", tmp_path / "volume.sqlite3"
    with installation(tmp_path, DATABASE_URL="") as server:
        server.home.mkdir()
        (link := server.home / "quath.sqlite3").symlink_to(elsewhere)
        server.quath("list_administrators")
        server.quath("backup", backup)
        assert server.quath("restore", backup, "--replace")["replaced_database"] == "Read."
    assert link.is_symlink() and elsewhere.is_file()


def test_the_replaced_database_may_be_of_the_first_release(tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "released" / "1.0.0.zip") as archive:
        archive.extractall(tmp_path)
    result = Server(tmp_path).quath("restore", tmp_path / "backup.zip", "--replace")
    assert (result["replaced_database"], result["shut_outs_known"]) == ("Read.", True)
    assert (result["held"], result["doubtful"]) == (2, {})
