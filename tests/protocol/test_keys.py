import hashlib

import pytest

from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PrivateKey, PublicKey, Role
from protocol.suites import SUITES

pytestmark = pytest.mark.once


@pytest.fixture(scope="module", params=["ml-dsa-44", "slh-dsa-128f"])
def key(request):
    return PrivateKey.generate(SUITES[request.param])


def test_a_signature_is_good_for_one_key_message_suite_and_role(key):
    suite, public = key.suite, key.public_key
    signature = key.sign(b"body", suite, Role.REQUEST)
    public.verify(signature, b"body", suite, Role.REQUEST)

    for signer, *claim in [
        (PrivateKey.generate(suite).public_key, signature, b"body", suite, Role.REQUEST),
        (public, signature, b"body!", suite, Role.REQUEST),
        (public, signature, b"body", SUITES["ml-dsa-87"], Role.REQUEST),
        (public, signature, b"body", suite, Role.APPROVAL),
        (public, signature[:-1], b"body", suite, Role.REQUEST),
        (public, signature + b"\0", b"body", suite, Role.REQUEST),
        (public, b"\xff" * len(signature), b"body", suite, Role.REQUEST),
        (public, b"", b"body", suite, Role.REQUEST),
    ]:
        with pytest.raises(NotAuthentic):
            signer.verify(*claim)


def test_the_secret_alone_gives_the_key_back(key):
    assert PrivateKey(key.suite, key.secret).public_key == key.public_key


def test_a_fingerprint_covers_the_suite_and_the_key(key):
    expected = hashlib.sha3_256(bytes([key.suite.id]) + key.public_key.raw).digest()

    assert key.public_key.fingerprint == expected


def test_a_key_of_the_wrong_size_is_malformed(key):
    with pytest.raises(Malformed, match=r"private key of .* bytes, not"):
        PrivateKey(key.suite, key.secret + b"\0")
    with pytest.raises(Malformed, match=r"public key of .* bytes, not"):
        PublicKey(key.suite, key.public_key.raw[:-1])


def test_a_private_key_shows_only_its_fingerprint(key):
    fingerprint = key.public_key.fingerprint.hex()

    assert repr(key) == f"PrivateKey({key.suite.name}, fingerprint={fingerprint})"
