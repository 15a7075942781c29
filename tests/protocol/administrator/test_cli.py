import base64
import errno
import json
import os
import stat
from pathlib import Path
from uuid import UUID, uuid4

import pytest

from protocol.administrator import cli
from protocol.credentials import Credential
from protocol.host.timing import Patience
from protocol.keys import PublicKey
from protocol.messages import Kind
from protocol.server.records import State
from protocol.suites import SUITES
from tests.support.faults import kind_of, losing_answers, network
from tests.support.loopback import listening
from tests.support.memory_server import MemoryServer

pytestmark = pytest.mark.once


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("QUATH_ADMIN_HOME", str(tmp_path / "admin"))
    monkeypatch.setattr(cli, "_patience", lambda: Patience(sleep=lambda _: None))

    def run(*arguments, status=0):
        result = cli.main(list(map(str, arguments)))
        output = capsys.readouterr()
        assert result == status, output.err
        return output.err if status else json.loads(output.out)

    return run


@pytest.fixture
def server_options(memory, run):
    raw = base64.b64decode(Path(run("keygen")["public_key_file"]).read_text())
    own_id = uuid4()
    memory.store.add_administrator(own_id, PublicKey(SUITES["ml-dsa-87"], raw))
    with listening(memory):
        yield "--server", memory.url, "--admin-id", own_id


def test_a_key_is_private_and_never_overwritten(run, tmp_path):
    assert "keygen" in run("register", status=1)
    run("keygen", "--suite", "slh-dsa-128f")
    path = tmp_path / "admin" / "administrator.json"
    before = path.read_bytes()
    assert "never overwritten" in run("keygen", status=1)
    assert (path.read_bytes(), stat.S_IMODE(path.stat().st_mode)) == (before, 0o600)


def test_a_device_is_registered_reenrolled_and_deregistered(
    memory, run, server_options, home, works
):
    made = run("register", *server_options)
    assert made["suite"] == "ml-dsa-65"
    for _ in range(3):
        memory.device(home).enroll(made["credential"])
        assert works()
        memory.store.rotate_server_keys()
        made = run("reenroll", made["id"], "--suite", "ml-dsa-87")
    assert memory.store.clients[UUID(made["id"])].reenrolments == 3
    run("deregister", made["id"])
    assert memory.store.clients[UUID(made["id"])].state is State.DEREGISTERED
    assert "DEREGISTERED" in run("reenroll", made["id"], status=3)
    assert "BAD_FIELD" in run("deregister", uuid4(), status=3)


def test_an_unanswered_register_is_sent_again_byte_for_byte(memory, run, server_options, tmp_path):
    with network(memory, losing_answers(Kind.REGISTER)):
        run("register", *server_options, status=4)
    made = run("register", *server_options)
    sent = [request.content for request in memory.requests if kind_of(request) == Kind.REGISTER]
    assert (len(sent), len(set(sent))) == (5, 1)
    assert list(memory.store.clients) == [UUID(made["id"])]
    assert "secret" not in (tmp_path / "admin" / "servers.json").read_text()
    assert run("register")["id"] != made["id"]


def test_a_credential_file_is_new_and_private(memory, run, server_options, tmp_path):
    out = tmp_path / "pump.txt"
    out.touch(0o644)  # As a killed run leaves it.
    made = run("register", *server_options, "--out", out)
    assert "credential" not in made
    assert str(Credential.from_text(out.read_text()).client_id) == made["id"]
    assert stat.S_IMODE(out.stat().st_mode) == 0o600
    for unusable in (out, tmp_path / "absent" / "pump.txt"):
        assert "cannot create" in run("reenroll", made["id"], "--out", unusable, status=1)
    assert memory.store.clients[UUID(made["id"])].reenrolments == 0
    run("reenroll", uuid4(), "--out", tmp_path / "none.txt", status=3)
    assert not (tmp_path / "none.txt").exists()


def test_a_credential_that_cannot_be_written_names_its_device(
    memory, run, server_options, tmp_path, monkeypatch
):
    out, fsync = tmp_path / "pump.txt", os.fsync

    def fail_for_the_credential(descriptor):
        if out.exists() and os.path.samestat(os.fstat(descriptor), out.stat()):
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", fail_for_the_credential)
    error = run("register", *server_options, "--out", out, status=1)
    [client_id] = memory.store.clients
    assert "No space left" in error and f"quath-admin reenroll {client_id}" in error
    assert not out.exists()


def test_the_first_server_key_is_remembered(memory, run, server_options):
    run("register", *server_options)
    impostor = MemoryServer()
    with network(memory, lambda request, _: impostor.handle_request(request)):
        assert "not the pinned server" in run("register", status=4)
    assert {request.method for request in impostor.requests} == {"GET"}


def test_a_pin_of_any_suite_is_checked(memory, run, server_options):
    run("register", *server_options, "--pin", "00" * 32, status=4)
    assert not memory.store.clients
    pin = memory.store.server_keys[SUITES["ml-dsa-44"]].public_key.fingerprint
    run("register", *server_options, "--pin", pin.hex())


def test_a_mistyped_id_or_pin_is_not_remembered(run, server_options):
    run("register", *server_options)
    run("register", "--admin-id", uuid4(), status=4)
    run("register", "--pin", "00" * 32, status=4)
    run("register")


def test_an_anchor_brings_the_pin_back_from_a_copy(memory, run, server_options):
    memory.anchor()
    run("register", *server_options)
    real, memory.store = memory.store, memory.backup()
    memory.store.rotate_server_keys()
    run("register")
    copy, memory.store = memory.store, real
    run("register", status=4)
    memory.anchor()
    made = Credential.from_text(run("register")["credential"])
    assert made.server_fingerprint == real.server_keys[SUITES["ml-dsa-65"]].public_key.fingerprint
    memory.store = copy
    run("register", status=4)
