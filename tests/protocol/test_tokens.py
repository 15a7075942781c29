from dataclasses import replace
from uuid import UUID

import pytest

from protocol.encoding import from_base64url
from protocol.errors import Malformed
from protocol.permissions import code_in, permissions_for
from protocol.tokens import Token

ID = UUID("00112233-4455-6677-8899-aabbccddeeff")
TOKEN = Token(1, 3, ID, permissions_for("or-telemetry"), 258, b"s" * 32)

pytestmark = pytest.mark.once


def test_the_layout():
    assert bytes(TOKEN) == (
        bytes.fromhex("01 03 00112233445566778899aabbccddeeff")
        + b"\x01or-telemetry\0\0\0"
        + bytes.fromhex("0000000000000102")
        + b"s" * 32
    )
    assert len(TOKEN.to_text()) == 99
    assert Token.from_text(TOKEN.to_text()) == TOKEN


def test_the_final_token_differs_only_in_its_payload():
    final = TOKEN.finalize(b"f" * 32)

    assert final == replace(TOKEN, payload=b"f" * 32) != TOKEN


def test_the_payload_is_never_shown():
    assert "sss" not in f"{TOKEN!r} {TOKEN}"


@pytest.mark.parametrize(
    "fields",
    [{"payload": bytes(31)}, {"permissions": bytes(17)}]
    + [{"protocol_time": time} for time in (-1, 2**64)],
)
def test_a_field_that_does_not_fit_is_refused_and_never_cut(fields):
    with pytest.raises(Malformed):
        replace(TOKEN, **fields)


@pytest.mark.parametrize(
    "text", ["AA==", "AB", "A", "A A", "AA\n", "+/8", "AAé", "\ud800A"], ids=ascii
)
def test_base64url_has_one_spelling(text):
    with pytest.raises(Malformed):
        from_base64url(text)


@pytest.mark.parametrize("code", ["a", "or-telemetry", "fifteen-letters"])
def test_a_code_survives_the_permission_field(code):
    assert len(permissions_for(code)) == 16
    assert code_in(permissions_for(code)) == code


@pytest.mark.parametrize("code", ["", "sixteen-letters!", "é", "a\0b"], ids=ascii)
def test_a_code_that_does_not_fit_is_refused(code):
    with pytest.raises(Malformed, match="1 to 15 ASCII"):
        permissions_for(code)


def test_no_code_means_mode_zero():
    assert permissions_for(None) == bytes(16)
    assert code_in(bytes(16)) is None
