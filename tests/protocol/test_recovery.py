"""recovery-vectors.json was made with dilithium-py, and with none of this project's code."""

import json
from dataclasses import replace
from pathlib import Path

import pytest

from protocol.chains import MAX_CHAIN_SIZE
from protocol.errors import Malformed, NotAuthentic
from protocol.host.stored_keys import read_recovery
from protocol.keys import PrivateKey, Role
from protocol.recovery import Anchor, announce, judge_recovery, parse_recovery, recovery_document
from protocol.server.memory import MemoryStore
from protocol.suites import SUITES

VECTORS = json.loads(Path(__file__).with_name("recovery-vectors.json").read_text())
KEYS = {
    name: PrivateKey(SUITES[key["suite"]], bytes.fromhex(key["seed"]))
    for name, key in VECTORS["keys"].items()
}
GOOD = VECTORS["documents"]["good"]
SMALL, MIDDLE, LARGE = (SUITES[f"ml-dsa-{size}"] for size in (44, 65, 87))

pytestmark = pytest.mark.once


def parsed(document):
    return parse_recovery(json.dumps(document).encode())


@pytest.mark.parametrize("case", VECTORS["cases"], ids=lambda case: case["name"])
def test_each_vector_leaves_the_device_as_it_says(case):
    offered, before = parsed(VECTORS["documents"][case["document"]]), case["before"]
    pin = bytes.fromhex(before["pin"])

    known, key = judge_recovery(
        offered, SUITES[case["suite"]], pin, read_recovery(before["recovery"])
    )

    assert known == read_recovery(case["after"]["recovery"])
    assert (key.fingerprint if key else pin).hex() == case["after"]["pin"]


def test_we_write_and_sign_what_the_vectors_hold():
    theirs, current = parsed(GOOD), KEYS["current"]
    anchor = Anchor.signed(KEYS["recovery"], GOOD["epoch"], KEYS["anchored"].public_key)
    ours = replace(theirs, anchor=anchor, announcement=announce(current, anchor.recovery_key))

    known, _ = judge_recovery(ours, SMALL, current.public_key.fingerprint, None)

    assert known == (KEYS["recovery"].public_key.fingerprint, GOOD["epoch"])
    assert recovery_document(theirs) == GOOD


@pytest.mark.parametrize(
    ("signer", "suite", "role"),
    [
        ("thief", SMALL, Role.ANNOUNCEMENT),
        ("current", LARGE, Role.ANNOUNCEMENT),
        ("current", SMALL, Role.ENDORSEMENT),
    ],
)
def test_only_the_pinned_keys_announcement_introduces_a_recovery_key(signer, suite, role):
    forged = KEYS[signer].sign(KEYS["recovery"].public_key.raw, suite, role)
    offered = replace(parsed(GOOD), announcement=forged)

    pin = KEYS["current"].public_key.fingerprint
    assert judge_recovery(offered, SMALL, pin, None) == (None, None)


@pytest.mark.parametrize(
    "change",
    [
        *({name: value} for name in GOOD for value in (None, [], "!")),
        *({"epoch": epoch} for epoch in (-1, 2**64, True, 1.0, "1")),
        {"recovery_key": GOOD["chain"][0]},
        {"padding": [0] * 30_000},
    ],
    ids=lambda change: str(change)[:30],
)
def test_a_document_of_the_wrong_form_is_malformed(change):
    with pytest.raises(Malformed):
        parsed(GOOD | change)


def test_a_document_is_no_longer_than_a_chain():
    with pytest.raises(Malformed, match="longer"):
        parse_recovery(json.dumps(GOOD).encode().ljust(MAX_CHAIN_SIZE + 1))


def test_the_memory_store_leads_from_an_anchor_to_every_suite():
    store = MemoryStore()
    assert store.recovery(SMALL) is None
    anchor = Anchor.signed(KEYS["recovery"], 7, store.server_keys[MIDDLE].public_key)
    with pytest.raises(NotAuthentic):
        store.install_anchors([replace(anchor, epoch=8)])
    with pytest.raises(Malformed):
        store.install_anchors([parsed(GOOD).anchor])

    store.install_anchors([anchor])

    known = read_recovery({"fingerprint": anchor.recovery_key.fingerprint.hex(), "epoch": 6})
    for suite, key in store.server_keys.items():
        offered = parsed(recovery_document(store.recovery(suite)))
        assert judge_recovery(offered, suite, None, known)[1] == key.public_key != anchor.key
