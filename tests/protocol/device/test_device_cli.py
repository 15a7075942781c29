import io
import json
import os
import resource
import subprocess
import sys
import textwrap

import pytest

from protocol.device.device_cli import main
from protocol.server.records import DAY
from tests.support.environment import ROOT
from tests.support.faults import failing_disk
from tests.support.loopback import listening

pytestmark = pytest.mark.once
COMMAND = [sys.executable, "-m", "protocol.device.device_cli"]


@pytest.fixture
def memory(memory, home, monkeypatch):
    monkeypatch.setenv("QUATH_DEVICE_HOME", str(home))
    with listening(memory):
        yield memory


@pytest.mark.parametrize(
    "encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_credential_file_is_read_however_it_was_saved(credential, tmp_path, capsys, encoding):
    text = "\r\n".join(textwrap.wrap(credential.to_text(), 40)) + "\r\n"
    if encoding == "cp1252":
        text = f"“{text}”\xa0"
    (tmp_path / "pump.txt").write_bytes(text.encode(encoding))
    assert main(["enroll", str(tmp_path / "pump.txt")]) == 0
    assert json.loads(capsys.readouterr().out)["id"] == str(credential.client_id)


def test_a_credential_comes_from_standard_input(credential, monkeypatch, works):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(credential.to_text().encode())))
    assert main(["enroll", "-"]) == 0
    assert works()


def test_a_credential_may_be_pasted_in_pieces_that_look_like_options(memory, works):
    while "-" not in (text := memory.register().to_text())[:-5]:
        pass
    assert main(["enroll", *text.replace("-", " -").split()]) == 0
    assert works()


@pytest.mark.parametrize(
    "arguments",
    [
        lambda text: ["enroll", text[:-1]],
        lambda text: ["enroll", text[1:]],
        lambda text: ["enroll", text[:50] + "/" + text[51:]],
        lambda text: ["enroll", text * 100],
        lambda text: ["token", text],
        lambda text: [text],
    ],
)
def test_an_error_is_one_line_and_never_repeats_the_credential(credential, capsys, arguments):
    text = credential.to_text()
    try:
        status = main(arguments(text))
    except SystemExit as stop:
        status = stop.code
    output = capsys.readouterr()
    assert (status in (1, 2), output.out, output.err.count("\n")) == (True, "", 1)
    assert text[80:100] not in output.err


def test_exit_codes_tell_a_refusal_from_an_outage(memory, credential, capsys, monkeypatch):
    assert main(["status"]) == 1
    assert main(["enroll", credential.to_text()]) == 0
    assert main(["cycle", "--suite", "rsa"]) == 1
    assert main(["token", "--permission", "other"]) == 3
    assert "PERMISSION_DENIED" in capsys.readouterr().err
    memory.enabled.clear()
    monkeypatch.setenv("QUATH_DEVICE_TIMEOUT", "0.2")
    assert main(["token"]) == 4
    monkeypatch.setenv("QUATH_DEVICE_TIMEOUT", "soon")
    assert main(["token"]) == 1


@pytest.fixture
def status(capsys):
    def status(*options):
        capsys.readouterr()
        return main(["status", *options]), json.loads(capsys.readouterr().out)

    return status


@pytest.mark.parametrize("reason", ["SUSPENDED", "KEY_LAPSED"])
def test_status_fails_while_the_device_is_barred(memory, device, credential, status, reason):
    code, shown = status()
    assert (code, shown["last_refusal"], shown["barred"]) == (0, None, None)
    assert shown["last_success"]
    if reason == "SUSPENDED":
        memory.store.suspend(credential.client_id)
    else:
        memory.advance(500 * DAY)
    for options in (["--check"], []):
        code, shown = status(*options)
        assert (code, shown["last_refusal"]["reason"], shown["barred"]) == (3, reason, reason)
    memory.store.resume(credential.client_id)
    memory.store.reprieve(credential.client_id, memory.now + DAY)
    assert [status(*options)[0] for options in ([], ["--check"], [])] == [3, 0, 0]


def test_status_shows_a_refusal_that_bars_nothing_and_passes(device, status):
    assert main(["token", "--permission", "other"]) == 3
    code, shown = status()
    assert (code, shown["last_refusal"]["reason"]) == (0, "PERMISSION_DENIED")


def test_status_fails_while_the_key_gets_401(device, home, status, monkeypatch):
    old = (path := home / "device.json").read_bytes()
    device.cycle()
    new = json.loads(path.read_bytes())
    path.write_bytes(old)
    monkeypatch.setenv("QUATH_DEVICE_TIMEOUT", "1")
    assert main(["token"]) == 4
    code, shown = status()
    assert code == 4 and shown["unknown_since"]

    new["enrolments"][0]["unknown_since"] = shown["unknown_since"]
    path.write_text(json.dumps(new))
    monkeypatch.delenv("QUATH_DEVICE_TIMEOUT")
    assert [status(*options)[0] for options in ([], ["--check"], [])] == [4, 0, 0]


def test_odd_surroundings_get_one_line(monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", None)
    assert main(["enroll", "-"]) == 1
    assert capsys.readouterr().err == "quath-device: standard input is closed\n"
    monkeypatch.setenv("QUATH_DEVICE_HOME", "~no-such-user/keys")
    assert main(["status"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "home directory" in line


def test_a_check_fails_as_a_token_would(memory, device, credential, status, monkeypatch):
    memory.store.order_cycle(credential.client_id)
    with failing_disk():
        assert status("--check")[0] == 1
    memory.reenroll(credential.client_id)
    monkeypatch.setenv("QUATH_DEVICE_TIMEOUT", "0.2")
    assert status("--check")[0] == 4


def test_a_printed_token_is_good_even_just_after_a_revocation(memory, device, credential, capsys):
    for _ in range(2):
        assert main(["token"]) == 0
        assert memory.check(capsys.readouterr().out.removesuffix("\n")).active
        memory.store.order_cycle(credential.client_id)


def test_processes_share_one_key_file(memory, device, works):
    processes = [
        subprocess.Popen([*COMMAND, action], cwd=ROOT, stdout=subprocess.PIPE, text=True)
        for action in ("token", "cycle", "token", "cycle", "token")
    ]
    outputs = [process.communicate(timeout=120)[0] for process in processes]
    assert [process.returncode for process in processes] == [0] * 5
    assert all(memory.check(output.strip()).active for output in outputs[::2])
    assert [answer.refusal for answer in memory.answers if answer.refusal] == []
    assert works()


def test_a_write_that_the_kernel_cuts_short_loses_nothing(memory, device, home):
    before = (home / "device.json").read_bytes()
    result = subprocess.run(
        [*COMMAND, "token"],
        cwd=ROOT,
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1"},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)),
        capture_output=True,
        text=True,
    )
    assert memory.check(result.stdout.strip()).active, result.stderr
    assert [path.read_bytes() for path in home.iterdir()] == [before]
