import json
import tracemalloc

import pytest

from protocol.chains import MAX_CHAIN_SIZE, Link, chain_document, endorse, parse_chain, verify_chain
from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PrivateKey, Role
from protocol.suites import DEFAULT_SUITES

LOW, HIGH, _ = DEFAULT_SUITES
FIRST, SECOND, THIRD, THIEF = (PrivateKey.generate(LOW) for _ in range(4))
HIGHER, NEXT_HIGHER = (PrivateKey.generate(HIGH) for _ in range(2))
PIN = FIRST.public_key.fingerprint

pytestmark = pytest.mark.once


def chain_of(first, *others):
    pairs = zip([first, *others], others, strict=False)
    return [Link(first.public_key), *(endorse(old, new.public_key) for old, new in pairs)]


def endorsed_as(key, suite, role):
    return [*chain_of(FIRST), Link(key.public_key, FIRST.sign(key.public_key.raw, suite, role))]


@pytest.mark.parametrize("keys", [[FIRST], [FIRST, SECOND, THIRD], [FIRST, SECOND, HIGHER]])
def test_a_chain_leads_to_its_last_key(keys):
    document = json.dumps(chain_document(chain_of(*keys))).encode()

    assert verify_chain(parse_chain(document), PIN, keys[-1].suite) == keys[-1].public_key


def test_the_first_entry_carries_no_endorsement():
    entries = chain_document(chain_of(FIRST, SECOND, THIRD)[1:])["chain"]

    assert [list(entry) for entry in entries] == [
        ["suite", "public_key"],
        ["suite", "public_key", "endorsement"],
    ]


BAD_CHAINS = {
    "empty": ([], LOW),
    "another pin": (chain_of(THIEF, FIRST), LOW),
    "another suite at the end": (chain_of(FIRST, SECOND), HIGH),
    "an early change of suite": (chain_of(FIRST, HIGHER, NEXT_HIGHER), HIGH),
    "a way out and back": (chain_of(FIRST, HIGHER, SECOND), LOW),
    "a missing link": (chain_of(FIRST, SECOND, THIRD)[::2], LOW),
    "no endorsement": ([*chain_of(FIRST), Link(THIEF.public_key)], LOW),
    "a forged middle": ([*chain_of(FIRST), *chain_of(THIEF, THIEF, SECOND)[1:]], LOW),
    "an answer as endorsement": (endorsed_as(THIEF, LOW, Role.RESPONSE), LOW),
    "the endorser's suite in the context": (endorsed_as(HIGHER, LOW, Role.ENDORSEMENT), HIGH),
}


@pytest.mark.parametrize(("chain", "suite"), BAD_CHAINS.values(), ids=BAD_CHAINS)
def test_a_bad_chain_is_not_authentic(chain, suite):
    with pytest.raises(NotAuthentic):
        verify_chain(chain, PIN, suite)


def test_a_thousand_rotations_fit():
    document = chain_document(chain_of(FIRST, SECOND))
    document["chain"] += document["chain"][1:] * 999

    assert len(parse_chain(json.dumps(document).encode())) == 1001


@pytest.mark.parametrize("item", [b"{},", b"[],", b'"ab",', b"[", b"1e9,"])
def test_a_document_of_many_small_values_costs_little_more_than_its_size(item):
    document = b'{"chain": [' + item * (MAX_CHAIN_SIZE // 8 // len(item)) + b"0]}"

    tracemalloc.start()
    try:
        with pytest.raises(Malformed):
            parse_chain(document)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert peak < 3 * len(document)


def test_an_oversized_document_is_refused():
    document = json.dumps(chain_document(chain_of(FIRST))).encode()

    with pytest.raises(Malformed, match="longer"):
        parse_chain(document.ljust(MAX_CHAIN_SIZE + 1))
