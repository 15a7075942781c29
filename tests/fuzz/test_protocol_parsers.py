"""Each parser refuses with its own error, or returns a value that writes back as it was read."""

import base64
import hashlib
import json
from uuid import uuid4

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.chains import chain_document, parse_chain, verify_chain
from protocol.credentials import Credential
from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PrivateKey
from protocol.messages import parse_request
from protocol.recovery import (
    RECOVERY_SUITE,
    Anchor,
    RecoveryPin,
    judge_recovery,
    parse_recovery,
    recovery_document,
)
from protocol.refusals import Reason, Refusal
from protocol.suites import SUITES
from protocol.tokens import Token
from registry.errors import OperationError
from registry.formats.public_key_files import MAX_FILE_SIZE, parse_public_key
from tests.adversary.effort import effort
from tests.fuzz.mutations import damaged, damaged_json, damaged_text, parsed
from tests.rules.in_memory import MemoryServer
from tests.rules.server import LEVEL_1, LEVEL_3, stranger

pytestmark = pytest.mark.once
fuzz = effort(100, 5000)


class Samples:
    def __init__(self):
        self.server = server = MemoryServer()
        device = server.enrolled()
        self.token = server.token(device)
        requests = (
            server.register_request(stranger()),
            server.cycle_request(device),
            server.stamp_request(device),
            server.reenroll_request(device),
            server.deregister_request(device),
        )
        self.requests = [bytes(request) for request in requests]
        self.pin = server.chain(LEVEL_1)[0].key.fingerprint
        self.credential = Credential(uuid4(), self.pin, device.key, "https://quath.example:8443")
        server.rotate_server_keys()
        self.chain = json.dumps(chain_document(server.chain(LEVEL_3, self.pin))).encode()


@pytest.fixture(scope="module")
def samples():
    return Samples()


@effort(200, 10_000)
@given(st.data(), st.just(LEVEL_1) | st.sampled_from(list(SUITES.values())), st.integers(0, 4))
def test_messages(samples, data, suite, kind):
    message = data.draw(damaged(samples.requests[kind]))

    request = parsed(parse_request, suite, message, errors=Malformed)
    with samples.server.undone_afterwards():
        answer = parsed(samples.server.answer, suite, message, errors=(Malformed, NotAuthentic))

    assert request is None or bytes(request) == message
    assert (answer is not None) == (suite is LEVEL_1 and message in samples.requests)


@fuzz
@given(damaged(bytes(Refusal(Reason.WRONG_TIME, bytes(32), 7))))
def test_refusals(body):
    if refusal := parsed(Refusal.parse, LEVEL_1, body, errors=Malformed):
        # A wanted suite that this version does not know is read as none.
        assert (bytes(refusal)[:2], bytes(refusal)[3:]) == (body[:2], body[3:])


@fuzz
@given(st.data())
def test_tokens(samples, data):
    texts = damaged_text(samples.token.to_text()) | damaged(bytes(samples.token)).map(to_base64url)
    text = data.draw(texts)

    if token := parsed(Token.from_text, text, errors=Malformed):
        assert token.to_text() == text
        assert samples.server.check(token).active == (token == samples.token)


@fuzz
@given(st.data())
def test_credentials_as_typed(samples, data):
    text = samples.credential.to_text()

    if credential := parsed(Credential.from_text, data.draw(damaged_text(text)), errors=Malformed):
        assert credential.to_text() == text


@fuzz
@given(st.data())
def test_credentials_with_a_good_check(samples, data):
    content = from_base64url(samples.credential.to_text().removeprefix("quath:"))[:-4]
    content = data.draw(damaged(content))
    text = "quath:" + to_base64url(content + hashlib.sha3_256(content).digest()[:4])

    if credential := parsed(Credential.from_text, text, errors=Malformed):
        assert credential.to_text() == text


@fuzz
@given(st.data())
def test_key_chains(samples, data):
    def follow(document):
        return verify_chain(parse_chain(document), samples.pin, LEVEL_3)

    document = data.draw(damaged_json(samples.chain))

    key = parsed(follow, document, errors=(Malformed, NotAuthentic))

    assert key in (None, samples.server.chain(LEVEL_3)[0].key)


@pytest.fixture(scope="module")
def recovery():
    store = MemoryServer().store
    key = store.server_keys[LEVEL_1].public_key
    store.install_anchors([Anchor.signed(PrivateKey.generate(RECOVERY_SUITE), 2, key)])
    return store.recovery(LEVEL_3)


@fuzz
@given(st.data())
def test_anchors(recovery, data):
    known = RecoveryPin(recovery.anchor.recovery_key.fingerprint, 1)
    document = data.draw(damaged_json(json.dumps(recovery_document(recovery)).encode()))

    if offered := parsed(parse_recovery, document, errors=Malformed):
        taken = known._replace(epoch=2), recovery.chain[-1].key
        assert judge_recovery(offered, LEVEL_3, None, known) in ((known, None), taken)


@fuzz
@given(st.data())
def test_public_key_files(samples, data):
    raw = samples.credential.private_key.public_key.raw
    pem = b"-----BEGIN PUBLIC KEY-----\n%b-----END PUBLIC KEY-----\n" % base64.encodebytes(raw)
    content = data.draw(damaged(raw) | damaged(pem))

    key = parsed(parse_public_key, LEVEL_1, content, errors=OperationError)

    assert key is None or len(key.raw) == len(raw)


@pytest.mark.parametrize("filler", [b"-", b"-----BEGIN ", b"-----BEGIN A-----"])
def test_a_public_key_file_cannot_make_its_pattern_backtrack(filler):
    content = (b"-----BEGIN " + filler * MAX_FILE_SIZE)[:MAX_FILE_SIZE]

    assert parsed(parse_public_key, LEVEL_1, content, errors=OperationError) is None
