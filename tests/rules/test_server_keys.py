"""A device can sleep through any number of rotations."""

import json

import pytest

from protocol.chains import chain_document, parse_chain, verify_chain
from protocol.client import change_machine
from protocol.errors import NotAuthentic
from tests.rules.server import LEVEL_1, LEVEL_5


def follow(server, pinned, suite):
    document = json.dumps(chain_document(server.chain(suite, pinned.fingerprint)))
    return verify_chain(parse_chain(document.encode()), pinned.fingerprint, suite)


@pytest.mark.parametrize("suite", [LEVEL_1, LEVEL_5], ids=["same suite", "another suite"])
def test_every_past_pin_leads_to_the_current_key(server, suite):
    pins = []
    for _ in range(3):
        pins.append(server.chain(LEVEL_1)[0].key)
        server.rotate_server_keys()
    pins.append(server.chain(LEVEL_1)[0].key)

    [current] = server.chain(suite)

    assert len(set(pins)) == 4
    assert {follow(server, pin, suite) for pin in pins} == {current.key}


def test_an_unknown_pin_has_no_chain(server, device):
    assert server.chain(LEVEL_1, device.key.public_key.fingerprint) is None


def test_after_a_rotation_even_a_repeat_is_signed_by_the_new_key(server, device):
    pinned = server.chain(LEVEL_1)[0].key
    request = server.cycle(device)
    server.must(request)
    server.rotate_server_keys()

    answer = server.answer(LEVEL_1, bytes(request)).data

    with pytest.raises(NotAuthentic):
        change_machine(request, pinned).run(lambda _: answer)
    assert change_machine(request, follow(server, pinned, LEVEL_1)).run(lambda _: answer) == request
