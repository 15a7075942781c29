"""The client believes only what the server signed for the request that it sent."""

import pytest

from protocol.client import change_machine, stamp_machine
from protocol.errors import MachineMisuse, Malformed, NotAuthentic, UnrelatedAnswer
from protocol.keys import Role
from protocol.refusals import Reason, Refusal, Refused
from tests.rules.in_memory import MemoryServer
from tests.rules.server import LEVEL_1, LEVEL_3, OK, stranger

pytestmark = pytest.mark.once


@pytest.fixture
def server():
    return MemoryServer()


def signed(server, body, role=Role.RESPONSE):
    return body + server.store.server_keys[LEVEL_1].sign(body, LEVEL_1, role)


def test_an_answer_fits_its_own_request_and_no_other(server):
    requests = []
    for device in (server.enrolled(), server.enrolled()):
        requests += [
            server.register_request(stranger()),
            server.stamp_request(device, at=0),
            server.stamp_request(device, at=1),
            server.stamp_request(device, at=9),
            server.stamp_request(device, at=9),
            server.cycle_request(device, device.key),
            server.cycle_request(device),
            server.reenroll_request(device),
            server.deregister_request(device, by=server.administrator),
        ]
    answers = [server.answer(LEVEL_1, bytes(request)).data for request in requests]

    for request, own in zip(requests, answers, strict=True):
        assert server.read(request, own).name in (OK, "WRONG_TIME", "KEY_REUSED")
        for other in set(answers) - {own}:
            with pytest.raises(UnrelatedAnswer):
                server.read(request, other)


def test_a_damaged_or_wrongly_signed_answer_is_no_answer(server):
    request = server.register_request(stranger())
    body = request.success_body
    answer = signed(server, body)
    assert server.read(request, answer).name == OK

    for wrong, error in [
        (b"", Malformed),
        (answer[len(body) :], Malformed),
        (answer[:-1], NotAuthentic),
        (answer + b"\0", NotAuthentic),
        (signed(server, body, Role.ENDORSEMENT), NotAuthentic),
        (signed(MemoryServer(), body), NotAuthentic),
        (signed(server, body + b"\0"), UnrelatedAnswer),
    ]:
        with pytest.raises(error):
            server.read(request, wrong)


def test_a_ciphertext_that_opens_to_another_token_is_refused(server):
    request = server.stamp_request(server.enrolled())
    body = server.answer(LEVEL_1, bytes(request)).data[: -LEVEL_1.signature_size]

    with pytest.raises(UnrelatedAnswer):
        server.read(request, signed(server, body[:-1] + bytes([body[-1] ^ 1])))


def test_each_stamp_has_a_fresh_preview_and_kem_key(server):
    device, server_key = server.enrolled(), server.chain(LEVEL_1)[0].key

    first, second = (
        stamp_machine(device.id, device.key, 0, server_key).poll_transmit() for _ in range(2)
    )

    assert first[:43] == second[:43]
    assert first[43:75] != second[43:75]
    assert first[75:875] != second[75:875]


def test_the_server_key_of_another_suite_is_the_callers_bug(server):
    machine = change_machine(server.register_request(stranger()), server.chain(LEVEL_3)[0].key)

    with pytest.raises(MachineMisuse):
        machine.poll_result()


def test_a_refusals_layout():
    refusal = Refusal(Reason.CYCLE_REQUIRED, b"h" * 32, 258, LEVEL_3)

    assert bytes(refusal) == b"\xff\x02\x03" + b"h" * 32 + bytes(6) + b"\x01\x02"
    assert Refusal.parse(LEVEL_1, bytes(refusal)) == refusal


def test_each_reason_has_its_published_number_and_an_explanation():
    names = [str(Refused(Refusal(Reason(number), b""))).split(": ")[0] for number in range(1, 12)]

    assert " ".join(names) == (
        "WRONG_TIME CYCLE_REQUIRED PERMISSION_DENIED SUSPENDED DEREGISTERED ID_TAKEN KEY_REUSED "
        "SUITE_TOO_WEAK KEY_LAPSED BAD_FIELD TOO_FAST"
    )


@pytest.mark.parametrize("reason", [0, 12, 255])
def test_an_unknown_reason_is_not_taken_for_a_known_one(reason):
    with pytest.raises(Malformed):
        Refusal.parse(LEVEL_1, bytes([0xFF, reason]) + bytes(41))
