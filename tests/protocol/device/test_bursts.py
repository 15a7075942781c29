"""`quath-device sign`, many times over."""

import io

import pytest

from protocol.device import bursts, device_cli
from protocol.server.records import Policy
from protocol.server.signed import check_signed
from protocol.signatures.digests import content_digest
from protocol.signatures.requests import SignedRequest

pytestmark = pytest.mark.once


@pytest.fixture
def runtime(tmp_path):
    (tmp_path / "run").mkdir()
    return tmp_path / "run"


@pytest.fixture
def sign(memory, device, home, runtime, monkeypatch, capsys):
    """Runs the command with a new `Device`, and says whether the server takes its headers."""
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(runtime))
    monkeypatch.setattr(device_cli, "_device", lambda: memory.device(home))
    monkeypatch.setattr(bursts, "elapsed", memory.clock)

    def sign(*options, body=b""):
        if device_cli.main(["sign", "put", "https://A.test:443/b?c", *options]):
            return capsys.readouterr().err
        lines = [line.split(": ") for line in capsys.readouterr().out.splitlines()]
        fields = {name.lower().replace("-", "_"): value for name, value in lines}
        assert fields["content_digest"] == content_digest(body)
        request = SignedRequest.parse(method="PUT", authority="a.test", target="/b?c", **fields)
        return bool(check_signed(memory.store, request, memory.now))

    return sign


def test_a_body_and_its_type_are_signed(sign, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"\xff\r\n")))
    assert sign("--body", "-", "--content-type", "a/b", body=b"\xff\r\n") is True
    assert "No such file" in sign("--body", str(tmp_path / "missing"))
    assert "not printable" in sign("--content-type", "a/b\r\nX: y")
    assert "PERMISSION_DENIED" in sign("--permission", "other")


def test_a_flood_of_commands_costs_twenty_stamps_a_minute(memory, sign, home, runtime):
    for _ in range(120):
        assert sign() is True
        memory.advance(0.5)
    assert len(memory.store.tokens) == 19
    assert [path.name for path in home.iterdir()] == ["device.json"]
    [kept] = runtime.glob("*/*")
    assert kept.stat().st_mode & 0o777 == 0o600


def test_a_revocation_is_mended_at_once_or_in_a_flood_within_seconds(memory, credential, sign):
    def revoke():
        memory.store.suspend(credential.client_id)
        memory.store.resume(credential.client_id)

    for _ in range(10):
        revoke()
        assert sign() is True
    revoke()
    assert sign() is False
    memory.advance(bursts.STAMP_COST)
    assert sign() is True


def test_a_low_limit_refuses_one_stamp_and_no_command(memory, sign):
    memory.store.policy = Policy(stamps_per_minute=1)
    assert [sign() for _ in range(5)] == [True] * 5
    assert sum(bool(answer.refusal) for answer in memory.answers) == 1


def test_a_new_key_ends_the_sharing(memory, credential, device, sign):
    for _ in range(11):
        sign()
    device.enroll(memory.reenroll(credential.client_id).to_text())
    assert sign() is True


def test_a_damaged_file_or_an_open_folder_is_not_used(sign, runtime):
    sign()
    [kept] = runtime.glob("*/*")
    kept.write_text("{")
    assert sign() is True
    kept.unlink()
    kept.parent.chmod(0o755)
    assert sign() is True
    assert not kept.exists()
