"""What a release stored must open whole in every later one.

Each zip here was written by the release that it is named for, and is never changed. It holds an
installation whose keys and tokens last a century, its backup and audit export, two devices' key
files, an unused credential and an administrator's key. The server's keys were rotated after the
devices last called. `facts.json` has its throwaway secrets. From 1.1.0 on it also has a described
device, an API key, packed events, an anchor with its recovery key, and a witness's folder.
"""

import json
import re
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest

from protocol.device import Device, admin_cli, audit_cli
from protocol.refusals import Refused
from tests.support.anchors import anchor
from tests.support.environment import wait_for
from tests.support.people import code_for
from tests.support.server import Server
from tests.support.witness import running_witness

pytestmark = pytest.mark.once
RELEASES = ["1.0.0", "1.1.0", "1.1.1"]


@pytest.fixture(scope="module", params=RELEASES)
def stored(request, tmp_path_factory):
    yield from opened(request.param, tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="module", params=RELEASES[1:])
def stored_since_1_1(request, tmp_path_factory):
    yield from opened(request.param, tmp_path_factory.mktemp("released"))


def unpacked(release, folder):
    with zipfile.ZipFile(Path(__file__).with_name(f"{release}.zip")) as archive:
        archive.extractall(folder)
    return Server(folder)


def opened(release, folder):
    server = unpacked(release, folder)
    try:
        facts = json.loads((folder / "facts.json").read_text())
        yield SimpleNamespace(folder=folder, server=server.start(), **facts)
    finally:
        server.stop()


def introspect(stored, token):
    url, auth = f"{stored.server.url}/api/v1/introspect", tuple(stored.service)
    return httpx.post(url, data={"token": token}, auth=auth, timeout=60).json()


def device(stored, name):
    return Device(stored.folder / name, server_url=stored.server.url)


def test_tokens_and_service_secrets_keep_their_meaning(stored):
    claims = introspect(stored, stored.token)
    assert (claims["sub"], claims["scope"]) == (stored.device_id, "readings:write")
    assert introspect(stored, stored.revoked_token) == {"active": False}


def test_key_files_stamp_and_cycle_as_their_standing_allows(stored):
    working = device(stored, "device")
    assert introspect(stored, working.token("or-telemetry"))["sub"] == stored.device_id
    working.cycle()
    assert introspect(stored, working.token())["active"]
    with pytest.raises(Refused, match="SUSPENDED"):
        device(stored, "suspended").token()


def test_an_unused_credential_enrols(stored):
    newcomer = device(stored, "newcomer")
    newcomer.enroll((stored.folder / "unclaimed.txt").read_text())
    assert introspect(stored, newcomer.token())["active"]


def test_an_administrator_s_own_key_registers(stored, monkeypatch, tmp_path):
    monkeypatch.setenv("QUATH_ADMIN_HOME", str(stored.folder / "administrator"))
    options = ["--server", stored.server.url, "--admin-id", stored.administrator_id]
    assert admin_cli.main(["register", *options, "--out", str(tmp_path / "credential")]) == 0


def test_the_owner_signs_in_and_their_wrapped_key_signs(stored, tmp_path):
    with httpx.Client(base_url=stored.server.url, follow_redirects=True, timeout=60) as browser:

        def submit(page, **fields):
            (csrf,) = set(re.findall(r'name="csrfmiddlewaretoken" value="(\w+)"', page.text))
            return browser.post(page.url, data=fields | {"csrfmiddlewaretoken": csrf})

        page = submit(browser.get("/admin/"), username="owner", password=stored.password)
        assert page.url.path == "/admin/login/code/"
        page = submit(page, code=code_for(bytes.fromhex(stored.authenticator_secret)))
        assert page.url.path == "/admin/"
        found = browser.get("/admin/registry/client/", params={"q": stored.device_id})
        assert f"/admin/devices/{stored.device_id}/" in found.text
    (tmp_path / "list.csv").write_text("name\nPump\n")
    options = ("--signer", "owner", "--out", tmp_path / "credentials.zip")
    added = stored.server.quath(
        "import_devices", tmp_path / "list.csv", *options, input=stored.password
    )
    assert added["added"] == 1


def test_the_export_verifies_and_the_trail_continues_it(stored, tmp_path):
    old, new = stored.folder / "export", tmp_path / "export"
    key = ["--key", str(old / "vkey"), "--whole"]
    assert audit_cli.main(["verify", str(old), *key]) == 0
    stored.server.quath("audit_export", new)
    assert audit_cli.main(["verify", str(new), *key, "--since", str(old / "checkpoint")]) == 0


def test_its_events_are_packed_in_the_background_and_export_as_they_did(stored, tmp_path):
    old, new = stored.folder / "export", tmp_path / "export"
    stored.server.stop()
    stored.server.environment["QUATH_AUDIT_PACK_AFTER"] = "0s"
    stored.server.start()
    rows = "SELECT 1 FROM registry_event WHERE action = 'client.stamp'"
    with closing(sqlite3.connect(stored.folder / "home" / "quath.sqlite3")) as database:
        wait_for(lambda: not database.execute(rows).fetchall(), "packing")
    stored.server.quath("audit_check")
    stored.server.quath("audit_export", new)
    then, now = ((folder / "events.jsonl").read_bytes() for folder in (old, new))
    assert b'"client.stamp"' in then and now.startswith(then)
    since = ["--since", str(old / "checkpoint")]
    assert audit_cli.main(["verify", str(new), "--key", str(old / "vkey"), "--whole", *since]) == 0


def test_the_backup_restores(stored, tmp_path):
    restored = Server(tmp_path)
    restored.quath("restore", stored.folder / "backup.zip")
    assert restored.quath("release_devices", "--even-if-cycled")["released"] == 2


def test_an_api_key_reads_a_description_and_packed_events(stored_since_1_1):
    stored = stored_since_1_1
    url, headers = (
        f"{stored.server.url}/api/v1/manage",
        {"Authorization": f"Bearer {stored.api_key}"},
    )
    with httpx.Client(base_url=url, headers=headers, timeout=60) as api:
        pump = api.get(f"/devices/{stored.device_id}").json()
        wanted = {"device": stored.device_id, "action": "client.stamp", "q": "or-telemetry"}
        stamps = api.get("/events", params=wanted).json()["results"]
        found = api.get("/devices", params={"q": "THÉÂTRES pump"}).json()["results"]
    assert (pump["asset_tag"], pump["manufacturer"], pump["serial"]) == ("T-1", "Maker", "0042")
    assert pump["attributes"] == {"Cost centre": "Théâtres"}
    assert [one["id"] for one in found] == [stored.device_id]
    assert len(stamps) == 1


def test_the_witness_goes_on_from_what_it_cosigned(stored_since_1_1, tmp_path):
    stored = stored_since_1_1
    old, folder = stored.folder / "export", stored.folder / "witness"
    keys = ["--key", str(old / "vkey"), "--witness", str(folder / "vkey")]
    assert audit_cli.main(["verify", str(old), *keys]) == 0
    with running_witness(folder, (old / "vkey").read_text().strip()) as witness:
        # It listened on another port then.
        with closing(sqlite3.connect(stored.folder / "home" / "quath.sqlite3")) as database:
            database.execute("UPDATE registry_witness SET url = ?", [witness.url])
            database.commit()
        stored.server.quath("audit_export", tmp_path / "export")
    since = ["--since", str(old / "checkpoint")]
    assert audit_cli.main(["verify", str(tmp_path / "export"), *keys, *since]) == 0


@pytest.mark.parametrize("release", RELEASES[1:])
def test_the_recovery_key_brings_a_device_back_after_a_lost_master_key(release, tmp_path):
    server = unpacked(release, tmp_path)
    (server.home / "master.key").unlink()
    assert server.run("migrate").returncode == 0
    server.quath("after_lost_master_key", "--reason", "Disk failure", "--yes")
    anchor(server)
    try:
        assert Device(tmp_path / "device", server_url=server.start().url).token()
    finally:
        server.stop()
