import hashlib
import json
import textwrap
from uuid import uuid4

import pytest

from protocol.credentials import Credential
from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed
from protocol.keys import PrivateKey
from protocol.suites import SUITES

pytestmark = pytest.mark.once


def credential(suite="ml-dsa-65", url="https://quath.example"):
    return Credential(uuid4(), bytes(range(32)), PrivateKey.generate(SUITES[suite]), url)


def with_check(content):
    return "quath:" + to_base64url(content + hashlib.sha3_256(content).digest()[:4])


TEXT = credential().to_text()
CONTENT = from_base64url(TEXT.removeprefix("quath:"))[:-4]


@pytest.mark.parametrize("suite", SUITES)
def test_a_credential_of_each_suite_comes_back_whole(suite):
    made = credential(suite, "https://hôpital.example:8443/quath")

    read = Credential.from_text(made.to_text())

    assert (read.client_id, read.server_url) == (made.client_id, made.server_url)
    assert read.server_fingerprint == made.server_fingerprint
    assert read.private_key.secret == made.private_key.secret
    assert read.private_key.suite is SUITES[suite]


@pytest.mark.parametrize(
    "pasted",
    [
        "\r\n".join(textwrap.wrap(TEXT, 40)),
        " ".join(TEXT),
        f"\ufeff\t{TEXT}\u00a0\n",
        f"\u201c{TEXT}\u201d",
        "Q" + TEXT[1:],
        f"Use `{TEXT}`.",
        f"```text\n{TEXT}\n```",
        "".join(f"> {line}\n" for line in textwrap.wrap(TEXT, 40)),
        TEXT.replace("_", "\\_").replace("-", "\\-"),
        json.dumps({"id": str(uuid4()), "suite": "ml-dsa-65", "credential": TEXT}, indent=2),
        f'Trusting http://quath:8000 from now on\n{{"credential": "{TEXT}"}}',
    ],
    ids=[
        "wrapped",
        "spaced",
        "from a file",
        "quoted",
        "capitalised",
        "backticks",
        "fenced",
        "in a reply",
        "escaped",
        "JSON",
        "a whole terminal",
    ],
)
def test_what_pasting_adds_is_ignored(pasted):
    assert Credential.from_text(pasted).to_text() == TEXT


def test_the_wrong_thing_is_named():
    with pytest.raises(Malformed, match="more than one"):
        Credential.from_text(f"{TEXT}\n{credential().to_text()}")
    with pytest.raises(Malformed, match="the file that its credential_file names"):
        Credential.from_text('{"id": "1", "credential_file": "pump-1.txt"}')


def test_any_one_slip_is_called_a_mistyping_and_is_not_echoed():
    for place, character in enumerate(TEXT):
        changed = TEXT[:place] + ("B" if character in "Aa" else "A") + TEXT[place + 1 :]
        for wrong in (changed, TEXT[:place] + TEXT[place + 1 :], TEXT[:place]):
            with pytest.raises(Malformed, match="mistyped") as caught:
                Credential.from_text(wrong)
            assert TEXT[80:90] not in str(caught.value)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x02" + CONTENT[1:], "version 2: this program needs an update"),
        (b"\x01\x02" + CONTENT[2:], "unknown suite"),
        (CONTENT[:50] + b"\x1f" + CONTENT[51:], "32 bytes, not 31"),
        (CONTENT[:60], "cut short in its private key"),
        (CONTENT + b"\xff", "not UTF-8"),
        (CONTENT[:83], "server URL"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_good_check_does_not_excuse_bad_content(content, cause):
    with pytest.raises(Malformed, match=cause):
        Credential.from_text(with_check(content))


@pytest.mark.parametrize(
    "url",
    [
        "quath.example",
        "ftp://quath.example",
        "https://",
        "https://user@quath.example",
        "https://quath.example?a",
        "https://quath.example:99999",
        "https://quath.example\n",
        "https://[::1",
    ],
    ids=ascii,
)
def test_a_server_url_must_be_plain_http(url):
    with pytest.raises(Malformed, match="server URL"):
        credential(url=url)


def test_the_private_key_is_never_shown():
    made = credential()

    assert repr(made.private_key.secret) not in repr(made)
    assert made.to_text()[80:100] not in repr(made)


@pytest.mark.parametrize("after", ["\nThanks, Ann", "\r\n-- \r\nAnn", " is the pump's"])
def test_the_rest_of_the_mail_may_follow(after):
    key = PrivateKey.generate(SUITES["ml-dsa-44"])
    text = Credential(uuid4(), bytes(32), key, "https://quath.example").to_text()
    for sent in (text, f"> {text[:70]}\n> {text[70:]}"):
        assert Credential.from_text(f"Here it is:\n{sent}{after}").to_text() == text
        with pytest.raises(Malformed, match="mistyped"):
            Credential.from_text(sent[:-6] + after)
