"""A damaged checkpoint or export is refused with a reason, or still proves just what it did."""

import io
import json
import zipfile
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.auditor.files import verify_path
from protocol.encoding import to_base64url
from protocol.errors import QuathError
from protocol.transparency import partial
from protocol.transparency.checkpoints import CheckpointSigner, VerifierKey
from protocol.transparency.exports import CHECKPOINT, EVENTS, PROOFS, VKEY
from protocol.transparency.leaves import content_of, leaf_of, verify_evidence
from protocol.transparency.merkle import cover, inclusion_spans, leaf_hash
from tests.adversary.effort import effort
from tests.fuzz.mutations import damaged, damaged_json, damaged_text, parsed
from tests.protocol.transparency.reference import tree_hash
from tests.rules.in_memory import MemoryServer
from tests.rules.server import stranger

pytestmark = pytest.mark.once
fuzz = effort(100, 5000)

SIGNER = CheckpointSigner("quath.example/audit", bytes(32))
KEY = SIGNER.verifier


def leaf(number, action, details, actor="", subject=""):
    fields = [action, "success", "", actor, "", "", subject, "", "", "", ""]
    text = json.dumps(details, separators=(",", ":"))
    return leaf_of(number, content_of(datetime(2030, 1, 1, tzinfo=UTC), [*fields, text]))


def registration(number):
    server = MemoryServer()
    request = server.register_request(stranger())
    signer = server.administrator.key.public_key
    details = {
        "suite": request.suite.name,
        "fingerprint": request.public_key.fingerprint.hex(),
        "evidence": {
            "message": to_base64url(bytes(request)),
            "administrator_suite": signer.suite.name,
            "administrator_key": to_base64url(signer.raw),
        },
    }
    ids = str(request.administrator_id), str(request.client_id)
    return leaf(number, "client.register", details, *ids)


def make_exports():
    """The files of a whole log of six events, and of a part that holds two of them."""
    leaves = [leaf(number, "client.stamp", {}) for number in range(5)]
    leaves[2] = registration(2)
    selection = partial.SelectionDigest(b"salt")
    for position in (2, 3):
        selection.add(position, leaf_hash(leaves[position]))
    leaves.append(leaf(5, partial.FILTERED, {"selection": str(selection), "filter": {"a": "b"}}))

    def gap(start, end):
        hashes = [tree_hash(leaves[each.start : each.end]) for each in cover(start, end)]
        return bytes(partial.Gap(start, end, hashes))

    path = [tree_hash(leaves[span.start : span.stop]) for span in inclusion_spans(5, 6)]
    proofs = bytes(partial.Header(leaves[5], 5, path, b"salt")) + gap(0, 2) + gap(4, 6)
    head = {CHECKPOINT: SIGNER.sign(6, tree_hash(leaves), 1), VKEY: f"{KEY}\n".encode()}
    return {
        "whole": head | {EVENTS: b"\n".join([*leaves, b""])},
        "part": head | {EVENTS: b"\n".join([*leaves[2:4], b""]), PROOFS: proofs},
    }


@pytest.fixture(scope="module")
def exports():
    return make_exports()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("exports")


def verified(files, folder):
    folder.mkdir(exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return parsed(verify_path, folder, KEY, errors=QuathError)


@st.composite
def with_a_damaged_line(draw, content):
    lines = content.splitlines()
    index = draw(st.integers(0, len(lines) - 1))
    replacement = draw(st.lists(damaged_json(lines[index]) | st.sampled_from(lines), max_size=2))
    return b"\n".join([*lines[:index], *replacement, *lines[index + 1 :], b""])


@fuzz
@given(st.data())
def test_checkpoints(exports, data):
    note = exports["whole"][CHECKPOINT]

    checkpoint = parsed(KEY.open, data.draw(damaged(note)), errors=QuathError)

    assert checkpoint in (None, KEY.open(note))


@fuzz
@given(damaged_text(str(KEY)))
def test_verifier_keys(text):
    assert parsed(VerifierKey.parse, text, errors=QuathError) in (None, KEY)


@fuzz
@given(st.data())
def test_evidence(exports, data):
    good = exports["whole"][EVENTS].splitlines()[2]

    signer = parsed(verify_evidence, data.draw(damaged_json(good)), errors=QuathError)

    assert signer in (None, verify_evidence(good))


@pytest.mark.parametrize("kind", ["whole", "part"])
@fuzz
@given(data=st.data())
def test_exports(exports, folder, kind, data):
    files = exports[kind]
    good = verified(files, folder / kind)
    assert good.signed_messages == 1
    name = data.draw(st.sampled_from(sorted(files)))
    damage = damaged(files[name])
    if name in (EVENTS, PROOFS):
        damage |= with_a_damaged_line(files[name])
    changed = files | {name: data.draw(damage)}

    result = verified(changed, folder / kind)

    assert result is None or (result == good and changed[EVENTS] == files[EVENTS])


@effort(200, 10_000)
@given(st.data())
def test_zipped_exports(exports, folder, data):
    packed, path = io.BytesIO(), folder / "export.zip"
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in exports["part"].items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    path.write_bytes(packed.getvalue())
    good = verify_path(path, KEY)
    path.write_bytes(data.draw(damaged(packed.getvalue())))

    assert parsed(verify_path, path, KEY, errors=QuathError) in (None, good)
