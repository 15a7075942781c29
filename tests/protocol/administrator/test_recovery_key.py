import base64
import io
import json
import re
import stat
import time
from pathlib import Path

import pytest
import zxingcpp
from PIL import Image

from protocol.administrator import cli, paper
from protocol.administrator.anchor_files import AnchorRequest, SignedAnchors
from protocol.errors import Malformed
from protocol.keys import PrivateKey
from protocol.recovery import RECOVERY_SUITE
from protocol.suites import SUITES

KEY = PrivateKey(RECOVERY_SUITE, bytes(range(32)))
WRITTEN = f"quath-recovery-1:{KEY.secret.hex()}{KEY.public_key.fingerprint[:4].hex()}"
SERVER_KEYS = [PrivateKey.generate(SUITES[name]).public_key for name in ("ml-dsa-44", "ml-dsa-87")]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run(*arguments, home="safe", given="", status=0):
        monkeypatch.setenv("QUATH_ADMIN_HOME", str(tmp_path / home))
        monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(given.encode())))
        result = cli.main(list(map(str, arguments)))
        run.out, run.err = capsys.readouterr()
        assert result == status, run.err
        return run.err if status else json.loads(run.out)

    return run


def request(**fields):
    return json.dumps(AnchorRequest(SERVER_KEYS, **fields).document())


def test_the_key_is_read_back_from_the_page_and_anchors(run, tmp_path):
    made = run("recovery-keygen")
    page = Path(made["page"]).read_text()
    image = base64.b64decode(re.search(r"base64,([^\"]+)", page)[1])
    scanned = zxingcpp.read_barcode(Image.open(io.BytesIO(image))).text
    assert scanned[17:-8] not in run.out + run.err
    printed = re.search(r"<pre>(.*)</pre>", page, re.DOTALL)[1]
    for home, text in (("scanned", scanned), ("typed", printed), ("saved", page), ("safe", page)):
        read = run("recovery-import", "-", home=home, given=text)
        assert read["fingerprint"] == made["fingerprint"]

    file = tmp_path / "anchor.json"
    run("anchor", "-", home="scanned", given=request())
    file.write_text(f"{run.err}{run.out}$ ")
    signed = SignedAnchors.read(str(file))
    assert signed.recovery_key.fingerprint.hex() == made["fingerprint"]
    assert [anchor.key for anchor in signed.anchors()] == SERVER_KEYS
    for anchor in signed.anchors():
        anchor.verify()
        assert anchor.key.fingerprint.hex() in run.err


def test_the_key_is_private_and_never_overwritten(run):
    assert "recovery-keygen" in run("anchor", "-", given=request(), status=1)
    made = run("recovery-keygen")
    key_file, page = Path(made["key_file"]), Path(made["page"])
    assert {stat.S_IMODE(path.stat().st_mode) for path in (key_file, page)} == {0o600}
    assert "never overwritten" in run("recovery-keygen", status=1)
    assert "never overwritten" in run("recovery-import", "-", given=WRITTEN, status=1)
    key_file.unlink()
    assert "never overwritten" in run("recovery-keygen", status=1)
    assert KEY.secret.hex() not in run("recovery-import", WRITTEN, status=1)


@pytest.mark.parametrize(
    "text",
    [
        WRITTEN.upper().replace("0", "O"),
        f"QR-Code:{WRITTEN}\r\n",
        WRITTEN.replace("-", "\N{EN DASH}").replace("0a", " \n0a-"),
        f"“{WRITTEN}” is the key",
    ],
)
def test_a_key_is_read_as_people_copy_it(text):
    assert paper.read_back(text).secret == KEY.secret


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (WRITTEN.replace("0a", "0b"), "mistyped"),
        (WRITTEN[:-1], "mistyped"),
        (WRITTEN[17:], "must start with"),
        (WRITTEN.replace("1:", "2:"), "needs an update"),
        (f"{WRITTEN}\n{WRITTEN.replace('0a', '0b')}", "more than one"),
    ],
)
def test_a_wrong_copy_is_never_taken_for_a_key(text, words):
    with pytest.raises(Malformed, match=words):
        paper.read_back(text)


def test_the_epoch_is_the_signers_time_whatever_a_request_says(run, monkeypatch):
    run("recovery-import", "-", given=WRITTEN)
    monkeypatch.setattr(time, "time", lambda: 1000.5)
    assert run("anchor", "-", given=request(epoch=7))["epoch"] == 1000
    assert run("anchor", "-", given=request(epoch=1000))["epoch"] == 1001
    assert "Warning" not in run.err
    assert run("anchor", "-", given=request(epoch=2**63 - 2))["epoch"] == 1000
    assert "clock" in run.err
    run("anchor", "-", given=request(recovery_key=bytes(32)))
    assert "another recovery key" in run.err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "need an update"),
        ({"format": "quath-anchor"}, "comes from `quath-admin anchor`"),
        ({"keys": []}, "one key for each"),
        ({"keys": json.loads(request())["keys"] * 2}, "one key for each"),
        ({"epoch": True}, "whole number"),
        ({"keys": [{}]}, "lacks 'suite'"),
        ({"keys": 7}, "wrong kind"),
    ],
)
def test_a_wrong_request_is_not_signed(run, change, words):
    run("recovery-import", "-", given=WRITTEN)
    assert words in run("anchor", "-", given=json.dumps(json.loads(request()) | change), status=1)
