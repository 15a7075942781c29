"""The procedures of docs/break-in.md and docs/recovery-key.md, with real commands and servers."""

import json
import shutil
from types import SimpleNamespace

import pytest

from protocol.auditor import cli as auditor
from protocol.device import Device
from protocol.host.errors import Unavailable
from tests.support.anchors import anchor, quath_admin
from tests.support.server import installation

pytestmark = pytest.mark.once


def device(server, name, at=None):
    """As after a reboot. `at` is where the network takes it."""
    return Device(
        server.folder / name, server_url=(at or server).url, attempts=2, sleep=lambda _: 0
    )


def gets_in(server, name):
    return server.introspect(device(server, name).token())["active"]


def assert_is_lost(server, name, at=None):
    with pytest.raises(Unavailable):
        device(server, name, at).token()


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A stopped installation. `pump` was enrolled before its first anchor, and `spare` after."""
    with installation(tmp_path_factory.mktemp("prepared"), DATABASE_URL="") as server:
        server.start("web")
        device(server, "pump").enroll(server.register().to_text())
        quath_admin(server, "recovery-keygen")
        anchor(server)
        device(server, "spare").enroll(server.register().to_text())
        token = device(server, "pump").token()
        assert server.introspect(token)["active"]
        server.quath("audit_export", server.folder / "earlier")
    return SimpleNamespace(folder=server.folder, service=server.service, token=token)


@pytest.fixture
def real(prepared, tmp_path):
    shutil.copytree(prepared.folder, tmp_path / "real")
    with installation(tmp_path / "real", DATABASE_URL="") as server:
        server._service = prepared.service
        yield server


def recovery_in_trail(server, report, capsys):
    """As an auditor sees it, who holds the earlier key and checkpoint."""
    earlier, later, key = (server.folder / name for name in ("earlier", "later", "new.vkey"))
    server.quath("audit_export", later)
    key.write_text(report["audit_vkey"])
    assert key.read_text() != (earlier / "vkey").read_text().strip()
    since = ["--since", earlier / "checkpoint", "--since-key", earlier / "vkey"]
    assert auditor.main(list(map(str, ["verify", later, "--key", key, "--whole", *since]))) == 0
    assert "WARNING" in capsys.readouterr().out
    events = map(json.loads, (later / "events.jsonl").read_bytes().splitlines())
    [recovery] = [event for event in events if event["action"] == "audit.recover"]
    return recovery["details"]["fault"]


def test_a_break_in(prepared, real, tmp_path, capsys):
    with installation(tmp_path / "thief", DATABASE_URL="") as thief:
        shutil.copytree(real.home, thief.home)
        thief.quath("rotate_server_key")
        thief.start("web")
        for suite in (None, "ml-dsa-65"):
            device(real, "pump", at=thief).cycle(suite)
        assert device(real, "pump", at=thief).token()
        assert "Stop it first" in thief.run("after_break_in", "--reason=no", "--yes").stderr

        report = real.quath("after_break_in", "--reason", "drill", "--yes")
        [service] = report["services"]
        real._service = service["client_id"], service["client_secret"]
        real.start("web")
        assert_is_lost(real, "pump")
        anchor(real)
        assert not real.introspect(prepared.token)["active"]
        assert gets_in(real, "pump") and gets_in(real, "spare")

        for name in ("pump", "spare"):
            assert_is_lost(real, name, at=thief)
            assert gets_in(real, name)
    assert "broken into" in recovery_in_trail(real, report, capsys)


def test_a_restore_behind_a_rotation(real, tmp_path):
    real.quath("backup", tmp_path / "backup.zip")
    real.start("web")
    # The restored server knows neither these keys nor this epoch.
    anchor(real)
    device(real, "pump").cycle()
    real.stop()
    shutil.rmtree(real.home)

    real.quath("restore", tmp_path / "backup.zip")
    real.quath("release_devices", input="")
    real.start("web")
    assert_is_lost(real, "pump")
    anchor(real)
    assert gets_in(real, "pump") and gets_in(real, "spare")


def test_a_lost_master_key(prepared, real, capsys):
    (real.home / "master.key").unlink()
    assert "after_lost_master_key" in real.run("anchor_request").stderr

    report = real.quath("after_lost_master_key", "--reason", "drill", "--yes")
    real.start("web")
    assert_is_lost(real, "pump")
    anchor(real)
    assert not real.introspect(prepared.token)["active"]
    assert gets_in(real, "pump") and gets_in(real, "spare")
    assert "master key was lost" in recovery_in_trail(real, report, capsys)
