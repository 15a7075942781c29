import json
import os
import shutil
import signal
import subprocess

import httpx
import pytest

from protocol.device import StorageError, Unavailable, tpm
from protocol.device.device_cli import main
from protocol.device.keyfile import FILE_NAME, FORMAT, KeyFile
from protocol.host import storage
from protocol.host.errors import DamagedFile
from protocol.host.timing import Deadline
from tests.support.loopback import listening
from tests.support.swtpm import swtpm

pytestmark = pytest.mark.once


@pytest.fixture(autouse=True)
def chip(monkeypatch):
    with swtpm() as chip:
        monkeypatch.setenv("TPM2TOOLS_TCTI", chip.tcti)
        monkeypatch.setattr(tpm, "jitter", lambda least, most: 0)
        yield chip


@pytest.fixture
def written(monkeypatch):
    """Every key file from now on, however briefly it is on the disk."""
    real, files = storage.write_private, []
    monkeypatch.setattr(
        storage, "write_private", lambda path, data: files.append(data) or real(path, data)
    )
    return files


@pytest.fixture
def sealed(memory, credential, home, written):
    device = memory.device(home)
    device.enroll(credential.to_text(), tpm=True)
    return device


def members(files):
    return {name for data in files for name in json.loads(data)}


SEALED = {"format", "version", "tpm", "credentials", "sealed"}


def contents(home):
    return {file.name: file.read_bytes() for file in home.iterdir()}


def offline(request, deliver):
    raise httpx.ConnectError("no network")


def test_no_key_is_ever_written_in_the_clear(memory, credential, sealed, written, works, chip):
    sealed.cycle("ml-dsa-65")
    sealed.enroll(memory.reenroll(credential.client_id).to_text())
    assert works()
    assert members(written) == SEALED
    assert sealed.status()["sealed"]
    assert not sealed.status()["key_exposed"]
    assert chip.tool("getcap", "handles-transient") == ""


def test_no_secret_is_given_to_a_tool(sealed, home, monkeypatch):
    real, calls = subprocess.run, []
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: calls.append((a, k)) or real(*a, **k))
    key = KeyFile.read(home / FILE_NAME).seal.key
    assert calls
    assert key.hex() not in repr(calls)
    assert all(options["stdin"] == subprocess.DEVNULL for _, options in calls)


def test_a_copy_is_useless_on_another_machine(memory, credential, sealed, home, monkeypatch):
    before = contents(home)
    with swtpm() as other:
        monkeypatch.setenv("TPM2TOOLS_TCTI", other.tcti)
        # A script that enrols at every boot must not displace the file.
        for action in (memory.device(home).token, lambda: sealed.enroll(credential.to_text())):
            with pytest.raises(StorageError, match="sealed to another TPM"):
                action()
    assert contents(home) == before


def test_a_cleared_tpm_is_enrolled_again(memory, credential, sealed, home, chip, written, works):
    old = (home / FILE_NAME).read_bytes()
    chip.tool("clear")
    with pytest.raises(StorageError, match="cleared"):
        works()
    sealed.enroll(memory.reenroll(credential.client_id).to_text())
    assert works()
    assert members(written) == SEALED
    assert [file.read_bytes() for file in home.glob("sealed-elsewhere-*")] == [old]


@pytest.mark.parametrize("damage", [lambda data: data[:300], lambda data: data[:-48] + data[-8:]])
def test_a_damaged_sealed_file_gives_way_to_a_sealed_one(
    memory, credential, sealed, home, written, works, damage
):
    (home / FILE_NAME).write_bytes(damage((home / FILE_NAME).read_bytes()))
    with pytest.raises(DamagedFile):
        works()
    sealed.enroll(memory.reenroll(credential.client_id).to_text())
    assert works()
    assert members(written) == SEALED


def test_an_absent_tpm_damages_nothing(memory, credential, sealed, home, chip, works, tmp_path):
    before, fresh = contents(home), memory.register().to_text()
    chip.cut_power()
    for action in (
        *(works, sealed.cycle, sealed.status, sealed.seal, sealed.unseal),
        lambda: sealed.enroll(fresh, replace=True),
        lambda: memory.device(tmp_path / "new").enroll(fresh, tpm=True),
    ):
        with pytest.raises(StorageError, match="absent or busy"):
            action()
    assert (contents(home), contents(tmp_path / "new")) == (before, {})
    chip.power_on()
    assert works()


def test_a_tpm_that_does_not_answer(chip, monkeypatch):
    monkeypatch.setattr(tpm, "_LEAST_SECONDS", 0.2)
    chip.process.send_signal(signal.SIGSTOP)
    with pytest.raises(StorageError, match="not answered in time"):
        tpm.derive(bytes(32), Deadline(0))


def test_other_programs_objects_are_left_alone(sealed, chip, works, tmp_path):
    for _ in range(3):
        chip.tool("createprimary", "-G", "ecc", "-c", tmp_path / "context")
    with pytest.raises(StorageError, match="busy with other"):
        works()
    assert chip.tool("getcap", "handles-transient").count("0x") == 3


def test_what_a_killed_client_left_in_the_tpm_is_cleared_away(sealed, monkeypatch, works):
    with monkeypatch.context() as patch:
        patch.setattr(tpm, "_flush_our_objects", lambda deadline: None)
        sealed.status()
    assert works()


def test_power_cuts_and_new_firmware_do_no_harm(sealed, chip, works):
    chip.tool("dictionarylockout", "--setup-parameters", "--max-tries=2", "-t", 9999, "-l", 9999)
    for _ in range(4):
        assert works()
        chip.cut_power()
        chip.power_on()
        chip.tool("pcrextend", *(f"{n}:sha256={os.urandom(32).hex()}" for n in range(8)))
    assert works()
    assert "TPM2_PT_LOCKOUT_COUNTER: 0x0\n" in chip.tool("getcap", "properties-variable")


def test_the_template_stays_as_sealed_devices_know_it(chip, tmp_path):
    mark, salt, context = tmp_path / "mark", tmp_path / "salt", tmp_path / "context"
    salt.write_bytes(bytes(32))
    policy = "eb025517e97fdab7066c4c9a7b0b0af3c99de0415d6057b148e9b94ac0b3bc99"
    mark.write_bytes(bytes.fromhex(policy))
    key = tpm.derive(bytes(32), Deadline(60))
    chip.tool("createprimary", "-G", "hmac:sha256", "-a", "0x40472", "-L", mark, "-c", context)
    assert chip.tool("hmac", "-c", context, "--hex", salt) == key.hex()


def test_missing_tools_are_named(sealed, monkeypatch, works):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(StorageError, match="install tpm2-tools"):
        works()


@pytest.mark.parametrize("by_enrolling", [False, True])
def test_sealing_retires_earlier_copies(memory, credential, device, home, tmp_path, by_enrolling):
    def seal():
        return device.enroll(credential.to_text(), tpm=True) if by_enrolling else device.seal()

    memory.network = offline
    with pytest.raises(Unavailable):
        device.cycle()
    # The copy has the pending key too, so one cycle is not enough.
    copy = memory.device(shutil.copytree(home, tmp_path / "copy"))
    with pytest.raises(Unavailable, match="is sealed, but"):
        seal()
    assert (device.status()["sealed"], device.status()["key_exposed"]) == (True, True)
    memory.network = None
    seal()
    fingerprint = device.status()["key_fingerprint"]
    seal()
    assert device.status()["key_fingerprint"] == fingerprint
    with pytest.raises(Unavailable):
        copy.token()
    assert memory.check(device.token()).active


def test_an_older_client_asks_for_an_update(sealed, home):
    with pytest.raises(StorageError, match="needs an update") as raised:
        storage.read_document(home / FILE_NAME, FORMAT, 1, dict)
    # Only a damaged file is ever moved aside.
    assert not isinstance(raised.value, DamagedFile)


def test_the_commands_move_a_device_to_a_new_board(memory, home, monkeypatch, capsys, works):
    def sealed_after(*arguments):
        assert main(arguments) == 0
        return json.loads(capsys.readouterr().out)["sealed"]

    monkeypatch.setenv("QUATH_DEVICE_HOME", str(home))
    with listening(memory):
        text = memory.register().to_text()
        assert sealed_after("enroll", text[:50], text[50:], "--tpm")
        assert not sealed_after("unseal")
        with swtpm() as other:
            monkeypatch.setenv("TPM2TOOLS_TCTI", other.tcti)
            assert sealed_after("seal")
            assert works()
        assert main(["token"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot use the TPM" in line
