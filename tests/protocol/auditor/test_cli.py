import subprocess
import sys

import pytest

from protocol.auditor.cli import main
from protocol.transparency.checkpoints import CheckpointSigner
from tests.protocol.transparency.reference import tree_hash
from tests.protocol.transparency.test_leaves import leaf

pytestmark = pytest.mark.once

SIGNER = CheckpointSigner("hospital.example/audit", bytes(32))
STRANGER = CheckpointSigner("hospital.example/audit", b"\1" * 32)
LEAVES = [b'{"version":1,"id":%d,"details":{}}' % number for number in range(11)]


def checkpoint(leaves, signer=SIGNER):
    return signer.sign(len(leaves), tree_hash(leaves), 1_800_000_000)


def lines(leaves):
    return b"".join(leaf + b"\n" for leaf in leaves)


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "export").mkdir()
    (folder / "events.jsonl").write_bytes(lines(LEAVES))
    (folder / "checkpoint").write_bytes(checkpoint(LEAVES))
    for path in (folder / "vkey", tmp_path / "key"):
        path.write_text(f"{SIGNER.verifier}\n")
    return folder


@pytest.fixture
def verify(folder, capsys):
    def verify(since=None):
        options = ["--key", str(folder.parent / "key")]
        if since:
            (folder.parent / "since").write_bytes(since)
            options += ["--since", str(folder.parent / "since")]
        status = main(["verify", str(folder), *options])
        output = capsys.readouterr()
        assert bool(status) == output.err.startswith("FAILED: ") == (output.out == "")
        return output.err or output.out

    return verify


def test_it_runs_without_django(folder):
    code = "import sys, runpy; sys.modules['django'] = None; "
    code += "runpy.run_module('protocol.auditor.cli', run_name='__main__')"
    command = [sys.executable, "-c", code, "verify", folder, "--key", folder / "vkey"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout.startswith("OK: the whole log verifies, 11 events.")
    assert "the key came with the export" in result.stdout


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        pytest.param(lines(LEAVES).replace(b":4,", b":5,"), "was edited", id="edited"),
        pytest.param(lines(LEAVES).replace(b":4,", b": 4,"), "was edited", id="respelt"),
        pytest.param(lines(LEAVES[:4] + LEAVES[5:]), "removed or added", id="deleted"),
        pytest.param(lines([LEAVES[1], LEAVES[0], *LEAVES[2:]]), "moved", id="reordered"),
        pytest.param(lines([*LEAVES[:4], b"{}", *LEAVES[4:]]), "removed or added", id="inserted"),
        pytest.param(lines([*LEAVES, b"{}"]), "removed or added", id="appended"),
        pytest.param(lines(LEAVES) + b"{}", "cut short", id="appended without a newline"),
        pytest.param(lines(LEAVES) + b"\n", "removed or added", id="blank line"),
        pytest.param(lines(LEAVES[:-1]), "removed or added", id="truncated"),
        pytest.param(b"", "removed or added", id="emptied"),
        pytest.param(lines(LEAVES).replace(b"\n", b"\r\n"), "Windows line ends", id="resaved"),
    ],
)
def test_altered_events_fail(folder, verify, content, cause):
    (folder / "events.jsonl").write_bytes(content)
    assert cause in verify()


def test_a_log_signed_again_by_someone_else_fails(folder, verify):
    (folder / "vkey").write_text(str(STRANGER.verifier))
    assert "not the key that you gave" in verify()
    (folder / "checkpoint").write_bytes(checkpoint(LEAVES, STRANGER))
    assert "not signed by" in verify()


def test_since_proves_growth_from_every_earlier_size(verify):
    for size in range(len(LEAVES) + 1):
        assert f"when it had {size} events" in verify(checkpoint(LEAVES[:size]))


def test_since_catches_a_rollback_a_rewrite_and_a_stranger(verify):
    assert "rolled back" in verify(checkpoint([*LEAVES, b"{}"]))
    assert "have changed since" in verify(checkpoint([*LEAVES[:5], b"{}"]))
    assert "have changed since" in verify(checkpoint(LEAVES[::-1]))
    assert "not signed by" in verify(checkpoint(LEAVES[:5], STRANGER))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_key_and_checkpoint_saved_on_windows_still_work(folder, verify, encoding):
    (folder.parent / "key").write_text(f"{SIGNER.verifier} \r\n\r\n", encoding)
    saved = checkpoint(LEAVES[:5]).decode().replace("\n", "\r\n").encode(encoding)
    assert verify(saved).startswith("OK")


def test_false_evidence_fails_although_the_server_signed_it(folder, verify):
    leaves = [leaf("client.register"), leaf("client.register", actor="someone else")]
    (folder / "events.jsonl").write_bytes(lines(leaves))
    (folder / "checkpoint").write_bytes(checkpoint(leaves))
    assert "line 2 of events.jsonl: its signed message names another" in verify()


@pytest.mark.parametrize(
    "proofs",
    [b"", b"[]\n", b"{" * 10_000 + b"\n", b'{"version":2}\n', b'{"version":1,"statement":5}\n'],
    ids=["empty", "not an object", "deep", "newer", "wrong type"],
)
def test_malformed_proofs_fail(folder, verify, proofs):
    (folder / "proofs.jsonl").write_bytes(proofs)
    assert verify().startswith("FAILED")


@pytest.mark.parametrize("name", ["export/events.jsonl", "export/checkpoint", "key"])
def test_a_missing_file_is_named(folder, verify, name):
    (folder.parent / name).unlink()
    assert name.removeprefix("export/") in verify()
