"""Our ML-DSA and ML-KEM against dilithium-py and kyber-py, which share no code with them."""

import pytest
from dilithium_py import ml_dsa
from kyber_py import ml_kem

from protocol import kem
from protocol.errors import Malformed
from protocol.keys import PrivateKey, Role
from protocol.suites import SUITES

OTHERS = {
    "ml-dsa-44": (ml_dsa.ML_DSA_44, ml_kem.ML_KEM_512),
    "ml-dsa-65": (ml_dsa.ML_DSA_65, ml_kem.ML_KEM_768),
    "ml-dsa-87": (ml_dsa.ML_DSA_87, ml_kem.ML_KEM_1024),
}

pytestmark = [pytest.mark.once, pytest.mark.parametrize("name", OTHERS)]


def test_a_seed_gives_the_same_key_and_each_side_verifies_the_other(name):
    suite, (other, _) = SUITES[name], OTHERS[name]
    key = PrivateKey.generate(suite)
    public, private = other.key_derive(key.secret)
    assert public == key.public_key.raw

    for role in ("request", "approval", "response", "endorsement"):
        context = f"quath/1 {name} {role}".encode()
        assert other.verify(public, b"body", key.sign(b"body", suite, Role(role)), ctx=context)
    key.public_key.verify(other.sign(private, b"body", ctx=context), b"body", suite, Role(role))


def test_each_side_opens_what_the_other_encapsulates(name):
    suite, (_, other) = SUITES[name], OTHERS[name]

    theirs, their_secret = other.keygen()
    ciphertext, shared = kem.encapsulate(suite, theirs)
    assert other.decaps(their_secret, ciphertext) == shared

    ours, our_secret = kem.generate(suite)
    shared, ciphertext = other.encaps(ours)
    assert kem.decapsulate(suite, our_secret, ciphertext) == shared


def test_both_refuse_an_encapsulation_key_from_the_same_coefficient_on(name):
    suite, (_, other) = SUITES[name], OTHERS[name]
    largest, too_large = (
        value.to_bytes(2, "little").ljust(suite.encapsulation_key_size, b"\0")
        for value in (3328, 3329)
    )

    assert len(other.encaps(largest)[1]) == len(kem.encapsulate(suite, largest)[0])
    with pytest.raises(ValueError):
        other.encaps(too_large)
    with pytest.raises(Malformed):
        kem.encapsulate(suite, too_large)
