import base64
import hashlib
import hmac
import json
from contextlib import suppress
from pathlib import Path

import http_sf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.encoding import to_base64url
from protocol.errors import Malformed, NotAuthentic
from protocol.signatures.answers import sign_answer, verify_answer
from protocol.signatures.authorities import normal_authority
from protocol.signatures.digests import BodyCheck, content_digest
from protocol.signatures.fields import MAX_FIELD_SIZE, is_signed
from protocol.signatures.keys import key_id, request_key
from protocol.signatures.requests import SignedRequest, sign_request
from protocol.tokens import Token

pytestmark = pytest.mark.once
VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())
TOKEN = Token.parse(bytes.fromhex(VECTORS["token"]))
KEY = bytes.fromhex(VECTORS["request_key"])
POST = VECTORS["requests"][1]
FIVE = '"@method" "@authority" "@path" "@query" "content-digest"'
NAMES = f';keyid="{VECTORS["key_id"]}";nonce="{POST["nonce"]}"'


def headers_of(vector):
    headers = {name.lower().replace("-", "_"): value for name, value in vector["headers"].items()}
    return headers | {"content_type": vector["content_type"]}


def fields_of(vector):
    return {name: vector[name] for name in ("method", "authority", "target")} | headers_of(vector)


def parsed(**changes):
    return SignedRequest.parse(**fields_of(POST) | changes)


def signature_of(key, base):
    return f"quath=:{base64.b64encode(hmac.digest(key, base.encode(), 'sha256')).decode()}:"


def truly_signed(components=FIVE, parameters=NAMES):
    """The two headers, with a right signature over whatever they describe."""
    lines = {line.partition(": ")[0]: line for line in POST["signature_base"].splitlines()}
    description = f"({components}){parameters}"
    base = "".join(lines.get(name, f"{name}: x") + "\n" for name in components.split())
    signature = signature_of(KEY, f'{base}"@signature-params": {description}')
    return {"signature_input": f"quath={description}", "signature": signature}


def test_keys_match_the_vectors():
    assert (request_key(TOKEN), to_base64url(key_id(TOKEN))) == (KEY, VECTORS["key_id"])


@pytest.mark.parametrize("vector", VECTORS["requests"], ids=lambda vector: vector["method"])
def test_requests_and_answers_match_the_vectors(vector):
    age, random = vector["nonce"].split(".")
    answer = vector.get("answer")
    message = vector["method"], vector["url"], content_digest(vector["body"].encode())
    signing = sign_request(
        TOKEN, int(age) + 0.9, *message, vector["content_type"], mutual=bool(answer), random=random
    )
    assert signing.headers == vector["headers"]
    assert signature_of(KEY, vector["signature_base"]) == vector["headers"]["Signature"]
    request = SignedRequest.parse(**fields_of(vector))
    request.verify(KEY)
    claims = request.key_id, request.nonce, request.age, request.mutual
    assert claims == (key_id(TOKEN), vector["nonce"], int(age), bool(answer))
    if answer:
        key, body = signing.answer_key, answer["body"].encode()
        assert key.hex() == answer["answer_key"]
        assert sign_answer(key, answer["status"], body, answer["content_type"]) == answer["headers"]
        assert signature_of(key, answer["signature_base"]) == answer["headers"]["Signature"]
        check = verify_answer(key, answer["status"], **headers_of(answer))
        check.update(body)
        check.verify()


@pytest.mark.parametrize(
    "change",
    [
        {"method": "PUT"},
        {"method": "post"},
        {"authority": "readings.example.org:8443"},
        {"target": "/readings/?bed=4"},
        {"target": "/%72eadings?bed=4"},
        {"target": "/readings%3Fbed=4"},
        {"target": "/readings?bed=5"},
        {"content_type": "text/plain"},
        {"content_digest": content_digest()},
        {"signature_input": POST["headers"]["Signature-Input"].replace('"42.', '"43.')},
        {"signature_input": POST["headers"]["Signature-Input"].removesuffix(';tag="mutual"')},
    ],
)
def test_every_part_is_signed(change):
    with pytest.raises(NotAuthentic):
        parsed(**change).verify(KEY)


def test_an_empty_key_verifies_nothing():
    with pytest.raises(NotAuthentic):
        parsed(signature=signature_of(b"", POST["signature_base"])).verify(b"")


def test_any_order_optional_parameters_and_other_labels_are_taken():
    backwards = " ".join(reversed(FIVE.split()))
    headers = truly_signed(backwards, f';created=1;expires=2;alg="hmac-sha256"{NAMES};tag="x"')
    request = parsed(
        signature_input=f'proxy=("date");created=5,  {headers["signature_input"]}',
        signature=f"{headers['signature']}, proxy=:AAAA:",
        content_type="not covered \xff",
    )
    request.verify(KEY)
    assert not request.mutual


@pytest.mark.parametrize(
    "change",
    [
        *(truly_signed(FIVE.replace(name, "").strip()) for name in FIVE.split()),
        truly_signed(f'{FIVE} "date"'),
        truly_signed(f'{FIVE} "@path"'),
        truly_signed(FIVE.replace('"@query"', '"@path"')),
        truly_signed(f"{FIVE};sf"),
        truly_signed(FIVE.replace('"content-digest"', "content-digest")),
        *(
            truly_signed(parameters=NAMES + more)
            for more in (
                ';alg="ed25519"',
                ";alg=hmac-sha256",
                ";created",
                ";tag=mutual",
                ";nonce=5",
                ';keyid="AAAA"',
                f';keyid="{"B" * 43}"',
                *(f';nonce="{age}.{"a" * 16}"' for age in ("", "-1", "1e3", "9" * 16)),
                *(f';nonce="1.{random}"' for random in ("a" * 15, "a" * 65, "+" * 16)),
            )
        ),
        truly_signed(parameters=""),
        {"signature_input": "quath"},
        {"signature": "quath=:AAAA:"},
        {"signature": None},
        {"content_type": None},
        {"content_type": 'a\n"@path": /'},
        {"content_digest": "md5=:1B2M2Y8AsgTpgAmY7PhCfg==:"},
        {"content_digest": "sha-256=:AAAA:"},
        {"method": "GET\n"},
        *({"target": target} for target in ("", "*", "http://a/", "/a b", "/é", "/a\n")),
        {"target": "/" * 16385},
    ],
)
def test_what_the_protocol_does_not_allow_is_malformed(change):
    with pytest.raises(Malformed):
        parsed(**change)


@pytest.mark.parametrize("name", headers_of(POST))
def test_a_long_header_is_refused_unparsed(name, monkeypatch):
    value = headers_of(POST)[name]
    parsed(**{name: value.ljust(MAX_FIELD_SIZE)}).verify(KEY)
    sizes, parse = [], http_sf.parse
    monkeypatch.setattr(http_sf, "parse", lambda v, **o: sizes.append(len(v)) or parse(v, **o))
    with pytest.raises(Malformed, match="longer than 4096"):
        parsed(**{name: value + ", a" * MAX_FIELD_SIZE})
    assert max(sizes, default=0) < MAX_FIELD_SIZE


def test_the_age_may_be_a_minute_out_either_way():
    ages = (-18.1, -18, 42, 102, 102.1, float("nan"))
    assert [parsed().is_fresh(age) for age in ages] == [False, True, True, True, False, False]


def test_each_signing_has_its_own_nonce_and_shows_no_secret():
    first, second = (sign_request(TOKEN, 0, "GET", "http://a/", content_digest()) for _ in "12")
    assert first.answer_key != second.answer_key
    assert repr(first) == "Signing()"


@pytest.mark.parametrize("url", ["a/b", "ftp://a/", "http://a/b c", "http://a/\n", "http://[a/"])
def test_a_url_that_would_be_sent_otherwise_is_not_signed(url):
    with pytest.raises(Malformed):
        sign_request(TOKEN, 0, "GET", url, content_digest())


def test_only_a_quath_label_makes_a_request_signed():
    for header in ("quath=()", "a=(), quath", "a=(, quath=()", "a, " * 5000 + "quath=()"):
        assert is_signed(header, None) and is_signed(None, header)
    for header in (None, "", 'a=();keyid="quath=1"', "quath2=()", 'keyId="quath",signature="a"'):
        assert not is_signed(header, header)


def test_every_known_digest_must_match():
    def sha512(body):
        return http_sf.ser({"sha-512": hashlib.sha512(body).digest()})

    def check(header):
        body = BodyCheck(header)
        body.update(b"a")
        body.update(b"b")
        body.verify()

    check(f"md5=:AAAA:, {sha512(b'ab')}")
    check(content_digest([b"a", b"b"]))
    for header in (sha512(b"a"), f"{content_digest(b'ab')}, {sha512(b'a')}"):
        with pytest.raises(NotAuthentic):
            check(header)


def test_an_answer_is_bound_to_its_request_status_and_type():
    answer, bare = POST["answer"], VECTORS["requests"][2]["answer"]
    key, other_key = (bytes.fromhex(vector["answer_key"]) for vector in (answer, bare))
    for arguments, headers in [
        ((other_key, 201), headers_of(answer)),
        ((key, 200), headers_of(answer)),
        ((key, 201), headers_of(answer) | {"content_type": "text/html"}),
        ((key, 201), headers_of(answer) | {"content_type": None}),
        ((key, 201), headers_of(answer) | {"content_digest": content_digest()}),
        ((other_key, 204), headers_of(bare) | {"content_type": "text/html"}),
    ]:
        with pytest.raises((Malformed, NotAuthentic)):
            verify_answer(*arguments, **headers)


def test_an_authority_has_one_spelling():
    for text, normal in {
        "A.Example": "a.example",
        "a:443": "a",
        "a:80": "a",
        "a:08443": "a:8443",
        "HTTPS://a:443/": "a",
        "https://a:80": "a:80",
        "[FD00::1]:81": "[fd00::1]:81",
    }.items():
        assert normal_authority(text) == normal
    for text in ("", "a/", "a:0", "a:65536", "u@a", "*.a", "é.a", "\u212a", "a\n", "::1", "a, b"):
        with pytest.raises(Malformed):
            normal_authority(text)


SYNTAX = st.sampled_from(
    [*'();=:,"\\ \t?@%*-.\n\0é', ";a=@99999999999999", ';a=%"%ff"', ";a=1.5", ";a=?0", ", quath"]
)
EDITS = st.tuples(
    st.sampled_from(sorted(fields_of(POST))),
    st.integers(0, 200),
    st.integers(0, 4),
    st.lists(SYNTAX | st.text(max_size=3), max_size=3).map("".join),
)


@settings(max_examples=400, deadline=None)
@given(st.lists(EDITS, min_size=1, max_size=2))
def test_a_mangled_request_is_refused_or_means_the_same(edits):
    fields = fields_of(POST)
    for name, start, cut, text in edits:
        start = min(start, len(fields[name]))
        fields[name] = fields[name][:start] + text + fields[name][start + cut :]
    is_signed(fields["signature_input"], fields["signature"])
    with suppress(Malformed, NotAuthentic):
        request = SignedRequest.parse(**fields)
        request.verify(KEY)
        assert (request.key_id, request.nonce) == (key_id(TOKEN), POST["nonce"])
        assert normal_authority(fields["authority"]) == POST["authority"]
        for name in ("method", "target", "content_digest", "content_type"):
            assert fields[name].strip(" \t") == fields_of(POST)[name]
