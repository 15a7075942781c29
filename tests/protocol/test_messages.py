import pytest

from protocol.errors import Malformed
from protocol.messages import MAX_MESSAGE_SIZE, parse_request
from tests.rules.server import LEVEL_1

pytestmark = pytest.mark.once


@pytest.mark.parametrize("kind", [0x01, 0x03, 0x05, 0x07, 0x09, 0xFF])
def test_an_answer_or_an_unknown_kind_is_no_request(kind):
    with pytest.raises(Malformed, match=f"0x{kind:02x} does not start a request"):
        parse_request(LEVEL_1, bytes([kind]) + bytes(9000))


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        (0x00, {"ID": 16, "public key": 1312, "administrator ID": 16, "proof": 2420}),
        (0x02, {"ID": 16, "public key": 1312, "proof": 2420}),
        (0x04, {"preview token": 74, "encapsulation key": 800, "signature": 2420}),
        (0x06, {"ID": 16, "signer ID": 16}),
        (0x08, {"ID": 16, "public key": 1312, "administrator ID": 16, "count": 8, "proof": 2420}),
    ],
)
def test_the_field_that_is_cut_short_is_named(kind, fields):
    data = bytes([kind])
    for name, size in fields.items():
        data += bytes(size)
        with pytest.raises(Malformed, match=f"cut short in its {name}$"):
            parse_request(LEVEL_1, data[:-1])

    assert bytes(parse_request(LEVEL_1, data)) == data


def test_the_limit_is_128_kib():
    assert len(bytes(parse_request(LEVEL_1, bytes(MAX_MESSAGE_SIZE)))) == 128 * 1024
    with pytest.raises(Malformed, match="longer"):
        parse_request(LEVEL_1, bytes(MAX_MESSAGE_SIZE + 1))
