"""Each release's own programs, installed from the git history, together with today's server."""

import json
import subprocess
import sys
from types import SimpleNamespace

import pytest

from protocol.device import Device
from tests.support.anchors import anchor, quath_admin
from tests.support.environment import ROOT, program, wait_for
from tests.support.server import installation

COMMITS = {
    "1.0.0": "b0c2c5232c0bc6adc46e06c97905986820e1fa30",
    "1.1.0": "7f7c2cd6ff27a9fae8123ac7c9d47bc1b585d3ea",
}
FIRST, *LATER = COMMITS
ONCE = pytest.mark.once
INTROSPECT = """
import sys
from protocol.device.introspection import Introspector
print(Introspector(*sys.argv[1:4]).check(sys.argv[4]).device_id)
"""


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout.strip()


# An upgrade from the first release runs every migration, so it alone needs both databases.
@pytest.fixture(scope="module", params=[FIRST, *(pytest.param(one, marks=ONCE) for one in LATER)])
def release(request, tmp_path_factory):
    """The folder that it is installed in. It runs on today's dependencies."""
    commit, git = COMMITS[request.param], (program("git"), "-C", ROOT)
    if subprocess.run([*git, "cat-file", "-e", commit], capture_output=True).returncode:
        pytest.skip(f"the git history does not reach {request.param}")
    folder = tmp_path_factory.mktemp("release")
    run(*git, "archive", "--prefix", "quath/", "--output", folder / "source.tar", commit)
    options = "--no-deps", "--no-index", "--no-build-isolation", "--target", folder / "installed"
    run(sys.executable, "-m", "pip", "install", *options, folder / "source.tar")
    return folder / "installed"


class Programs:
    """A release's commands, with homes of their own for a device and an administrator."""

    def __init__(self, release, server, folder):
        self.release, self.server = release, server
        homes = {f"QUATH_{who}_HOME": str(folder / who) for who in ("ADMIN", "DEVICE")}
        environment = server.environment | homes | {"PYTHONPATH": str(release)}
        self.options = {"cwd": release, "env": environment}
        origin = self.python("import protocol; print(protocol.__file__)")
        assert origin.startswith(str(release))

    def __call__(self, name, *arguments):
        return run(self.release / "bin" / name, *arguments, **self.options)

    def python(self, code, *arguments):
        return run(sys.executable, "-c", code, *arguments, **self.options)

    def serve(self):
        command = [self.release / "bin" / "quath", "web", "--bind", self.server.bind]
        with self.server.log.open("a") as log:
            self.server.process = subprocess.Popen(
                [*command, "--workers", "1"], stdout=log, stderr=log, **self.options
            )
        wait_for(self.server.is_healthy, "the release's server to start")


@pytest.fixture(scope="module")
def upgraded(release, tmp_path_factory):
    """Today's server, on the suite's kind of database, which the release made and served."""
    folder = tmp_path_factory.mktemp("upgraded")
    with installation(folder) as server:
        old = Programs(release, server, folder)
        old.serve()
        public_key = json.loads(old("quath-admin", "keygen"))["public_key_file"]
        key = "--suite", "ml-dsa-87", "--public-key", public_key
        administrator = json.loads(old("quath", "add_administrator", "factory", *key))["id"]
        old("quath", "add_permission", "telemetry", "--scope", "readings:write")
        service = json.loads(old("quath", "add_service", "readings"))
        signer = "--server", server.url, "--admin-id", administrator
        device = json.loads(old("quath-admin", "register", *signer))
        old("quath-device", "enroll", device["credential"])
        token = old("quath-device", "token", "--permission", "telemetry")
        # Today's client, against a server that has no anchor, or no route for one.
        early = Device(folder / "early", attempts=1)
        early.enroll(json.loads(old("quath-admin", "register"))["credential"])
        early.token()
        old("quath", "audit_export", folder / "export")
        server.stop()
        yield SimpleNamespace(
            server=server.start("web"),
            old=old,
            device_id=device["id"],
            token=token,
            early=early,
            service=(service["client_id"], service["client_secret"]),
        )


def test_a_token_a_service_and_a_key_outlast_the_upgrade(upgraded):
    old, server = upgraded.old, upgraded.server
    found = old.python(INTROSPECT, server.url, *upgraded.service, upgraded.token)
    assert found == upgraded.device_id
    claims = server.introspect(old("quath-device", "token", "--permission", "telemetry"))
    assert (claims["sub"], claims["scope"]) == (upgraded.device_id, "readings:write")


def test_the_old_client_enrols_cycles_and_follows_a_new_server_key(upgraded, release, tmp_path):
    server = upgraded.server
    device = json.loads(upgraded.old("quath-admin", "register"))
    old = Programs(release, server, tmp_path)
    old("quath-device", "enroll", device["credential"])
    quath_admin(server, "recovery-keygen")
    anchor(server)
    assert server.introspect(old("quath-device", "token"))["sub"] == device["id"]
    server.quath("rotate_server_key")
    old("quath-device", "cycle", "--suite", "ml-dsa-87")
    assert json.loads(old("quath-device", "status"))["suite"] == "ml-dsa-87"
    assert server.introspect(old("quath-device", "token"))["sub"] == device["id"]

    # Today's client learns the recovery key with either key file, and the old one can come back.
    todays = Device(tmp_path / "DEVICE"), upgraded.early
    knows_anchors = (release / "protocol" / "recovery.py").exists()
    assert [bool(one.status()["recovery_epoch"]) for one in todays] == [knows_anchors, False]
    for today in todays:
        assert server.introspect(today.token("telemetry"))["active"]
        assert today.status()["recovery_epoch"] > 0
    assert server.introspect(old("quath-device", "token"))["sub"] == device["id"]


def test_the_old_verifier_finds_that_the_trail_continues_its_own(upgraded, tmp_path):
    before, after = upgraded.server.folder / "export", tmp_path / "export"
    upgraded.old("quath-device", "token")
    upgraded.server.quath("audit_export", after)
    options = "--key", before / "vkey", "--whole", "--since", before / "checkpoint"
    upgraded.old("quath-audit", "verify", after, *options)
    old_events, events = ((one / "events.jsonl").read_bytes() for one in (before, after))
    assert events.startswith(old_events) and events != old_events


@pytest.mark.once
def test_the_old_programs_work_with_a_new_installation(release, server, tmp_path):
    old, credential, export = Programs(release, server, tmp_path), server.register(), tmp_path / "x"
    old("quath-device", "enroll", credential.to_text())
    assert server.introspect(old("quath-device", "token"))["sub"] == str(credential.client_id)
    server.quath("audit_export", export)
    old("quath-audit", "verify", export, "--key", export / "vkey", "--whole")
