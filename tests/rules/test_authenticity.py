"""A request that is not authentic changes nothing and costs the server no signature."""

from dataclasses import replace
from uuid import uuid4

import pytest

from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PrivateKey, Role
from protocol.messages import Deregister
from protocol.server.store import Commit, NoteRefusal, SignAnswer
from tests.rules.server import LEVEL_1, LEVEL_3, LEVEL_5, OK, Party, stranger

REQUESTS = {
    "REGISTER": lambda server, device: server.register_request(stranger()),
    "CYCLE": lambda server, device: server.cycle_request(device),
    "STAMP": lambda server, device: server.stamp_request(device),
    "REENROLL": lambda server, device: server.reenroll_request(device),
    "DEREGISTER": lambda server, device: server.deregister_request(device),
    "DEREGISTER by an administrator": lambda server, device: server.deregister_request(
        device, by=server.administrator
    ),
}
every_request = pytest.mark.parametrize("make", REQUESTS.values(), ids=REQUESTS)


def assert_only_reads(server, suite, data, errors):
    def read(work, store):
        assert not isinstance(work, Commit | NoteRefusal | SignAnswer)
        return work.do(store)

    with pytest.raises(errors):
        server.answer(suite, data, read)


def assert_not_authentic(server, request):
    assert_only_reads(server, request.suite, bytes(request), NotAuthentic)


@every_request
def test_a_changed_bit_in_any_field_spoils_a_request(server, device, make):
    request = make(server, device)
    data, body = bytes(request), len(request.body)
    # The strides are shorter than any field that they cross, but for the first three bytes.
    near_the_ends = [*range(3), *range(3, min(body, 80), 7), *range(max(body - 24, 0), body, 7)]
    for place in [*near_the_ends, *range(body, len(data), 1500), len(data) - 1]:
        changed = data[:place] + bytes([data[place] ^ 2]) + data[place + 1 :]
        assert_only_reads(server, request.suite, changed, (NotAuthentic, Malformed))

    assert server.send(request).name == OK


@every_request
def test_a_wrong_length_is_malformed_only_where_lengths_are_exact(server, device, make):
    request = make(server, device)
    error = Malformed if request.kind.name == "STAMP" else NotAuthentic

    assert_only_reads(server, request.suite, bytes(request)[:-1], error)
    assert_only_reads(server, request.suite, bytes(request) + b"\0", error)
    assert_only_reads(server, request.suite, request.body[:-1], Malformed)


@every_request
def test_a_request_is_good_only_under_its_own_suite(server, device, make):
    data = bytes(make(server, device))

    assert_only_reads(server, LEVEL_3, data, (NotAuthentic, Malformed))


def test_only_an_administrator_registers_reenrols_or_deregisters_another(server, device):
    neighbour = server.enrolled(LEVEL_5)
    dismissed = server.new_administrator(LEVEL_5)
    server.dismiss(dismissed.id)
    impostor = Party(server.administrator.id, neighbour.key)

    for signer in (stranger(LEVEL_5), neighbour, dismissed, impostor):
        assert_not_authentic(server, server.register_request(stranger(), by=signer))
        assert_not_authentic(server, server.reenroll_request(device, by=signer))
        assert_not_authentic(server, server.deregister_request(device, by=signer))
    assert_not_authentic(server, server.reenroll_request(device, by=device))


def test_only_the_current_key_speaks_for_a_device(server):
    device = server.registered()
    others = [device.key, server.enrolled().key, server.administrator.key, stranger().key]
    server.cycle(device)
    others.append(device.key)
    server.cycle(device)

    for key in others:
        impostor = Party(device.id, key)
        assert_not_authentic(server, server.stamp_request(impostor))
        assert_not_authentic(server, server.cycle_request(impostor))
        assert_not_authentic(server, server.deregister_request(impostor))


def test_reenrolment_ends_the_old_key(server, device):
    old = replace(device)
    server.reenroll(device)

    assert_not_authentic(server, server.stamp_request(old))
    assert_not_authentic(server, server.cycle_request(old))
    assert_not_authentic(server, server.cycle_request(old, device.key))


def test_an_unknown_device_or_an_administrator_cannot_stamp_or_cycle(server):
    for party in (stranger(), server.administrator):
        assert_not_authentic(server, server.stamp_request(party, at=0))
        assert_not_authentic(server, server.cycle_request(party))
    assert_not_authentic(server, server.deregister_request(stranger()))


@pytest.mark.parametrize("name", ["REGISTER", "CYCLE", "REENROLL"])
def test_a_new_key_must_prove_itself_even_when_approved(server, device, name):
    request = REQUESTS[name](server, device)
    approver = device.key if name == "CYCLE" else server.administrator.key
    proof = PrivateKey.generate(LEVEL_1).sign(request.body, LEVEL_1, Role.REQUEST)
    approval = approver.sign(proof, LEVEL_1, Role.APPROVAL)

    assert_not_authentic(server, replace(request, proof=proof, approval=approval))


@pytest.mark.parametrize("name", ["REGISTER", "CYCLE", "REENROLL"])
def test_an_approval_covers_one_proof_in_one_role(server, device, name):
    request, other = (REQUESTS[name](server, device) for _ in range(2))
    approver = device.key if name == "CYCLE" else server.administrator.key
    in_another_role = approver.sign(request.proof, LEVEL_1, Role.REQUEST)

    for approval in (other.approval, in_another_role, b""):
        assert_not_authentic(server, replace(request, approval=approval))


def test_a_device_deregisters_only_under_its_own_suite(server, device):
    assert_not_authentic(server, Deregister.signed(LEVEL_3, device.id, device.id, device.key))


@pytest.mark.parametrize("suite", [LEVEL_1, LEVEL_3, LEVEL_5], ids=lambda suite: suite.name)
def test_an_administrator_deregisters_under_any_suite(server, device, suite):
    request = server.deregister_request(device, by=server.administrator, suite=suite)

    assert server.send(request).name == OK
    assert server.stamp(device).name == "DEREGISTERED"


def test_a_stranger_cannot_learn_whether_an_id_is_known(server, device):
    for client_id in (device.id, uuid4()):
        target = Party(client_id, stranger().key)
        assert_not_authentic(server, server.register_request(target, by=stranger()))
        assert_not_authentic(server, server.reenroll_request(target, by=stranger()))
        assert_not_authentic(server, server.deregister_request(target, by=stranger()))
