import base64
import json

import pytest
from cryptography.hazmat.primitives import serialization as formats
from cryptography.hazmat.primitives.asymmetric import mldsa

from protocol.keys import PrivateKey
from protocol.suites import DEFAULT_SUITES, SUITES
from registry.errors import OperationError
from registry.formats.public_key_files import parse_public_key

SPKI = formats.PublicFormat.SubjectPublicKeyInfo


def library_key(suite):
    return getattr(mldsa, f"{suite.signature.replace('-', '')}PrivateKey").generate()


@pytest.mark.parametrize("suite", DEFAULT_SUITES, ids=lambda suite: suite.name)
def test_every_form_gives_the_same_key(suite):
    key = library_key(suite).public_key()
    raw, pem = key.public_bytes_raw(), key.public_bytes(formats.Encoding.PEM, SPKI)
    for content in (
        raw,
        base64.encodebytes(raw),
        base64.urlsafe_b64encode(raw).rstrip(b"="),
        pem,
        b'"%b"\n' % base64.b64encode(raw),
        f"\u201c{base64.b64encode(raw).decode()}\u201d".encode(),
        b"`%b`" % raw.hex().encode(),
        f"0x{raw.hex().upper()}".encode(),
        raw.hex(":").encode(),
        json.dumps(pem.decode()).encode(),
        pem.decode().encode("utf-16-le"),
        key.public_bytes(formats.Encoding.DER, SPKI),
        pem.decode().replace("\n", "\r\n").encode("utf-16"),
        pem.decode().encode("utf-8-sig"),
        base64.b64encode(key.public_bytes(formats.Encoding.DER, SPKI)),
    ):
        assert parse_public_key(suite, content).raw == raw


def test_an_slh_dsa_key_is_read_from_pem():
    key = PrivateKey.generate(SUITES["slh-dsa-128f"]).public_key
    der = bytes.fromhex("3030300b0609608648016503040315032100") + key.raw
    pem = b"-----BEGIN PUBLIC KEY-----\n" + base64.encodebytes(der) + b"-----END PUBLIC KEY-----\n"
    assert parse_public_key(key.suite, pem) == key


def test_a_key_of_another_suite_or_a_private_key_is_refused():
    small, large = SUITES["ml-dsa-44"], SUITES["ml-dsa-87"]
    key = library_key(small)
    with pytest.raises(OperationError, match="--suite"):
        parse_public_key(large, key.public_key().public_bytes(formats.Encoding.PEM, SPKI))
    private = (formats.Encoding.PEM, formats.PrivateFormat.PKCS8, formats.NoEncryption())
    with pytest.raises(OperationError, match="private key"):
        parse_public_key(small, key.private_bytes(*private))


def test_hexadecimal_is_not_taken_for_the_base64_of_a_longer_key():
    with pytest.raises(OperationError, match="slh-dsa-128"):
        parse_public_key(SUITES["slh-dsa-192f"], b"ab" * 32)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "cut short"), (b"QUJD" * 99, "cut short"), (b'{"key": 1}', "the key alone")],
)
def test_other_faults_are_not_blamed_on_the_suite(content, cause):
    with pytest.raises(OperationError, match=cause) as raised:
        parse_public_key(SUITES["ml-dsa-44"], content)
    assert "--suite" not in str(raised.value)
