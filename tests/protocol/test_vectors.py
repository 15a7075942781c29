"""Whole exchanges from another implementation, replayed against each of our two sides.

vectors.json was made with dilithium-py and kyber-py, and with none of this project's code. Its
signatures are FIPS 204's deterministic variant. Ours are hedged, so they are verified and never
compared. Every key in the file is a published test value.
"""

import json
from pathlib import Path
from uuid import UUID

import pytest

from protocol.chains import Link, verify_chain
from protocol.client import change_machine, stamp_steps
from protocol.credentials import Credential
from protocol.keys import PrivateKey, Role
from protocol.machine import Machine
from protocol.messages import Cycle, Deregister, Reenroll, Register, Stamp, parse_request
from protocol.permissions import permissions_for
from protocol.refusals import Reason, Refused
from protocol.server.check import check_token
from protocol.server.exchange import answer_message
from protocol.server.memory import MemoryStore
from protocol.suites import SUITES

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())["suites"]
NOW = 1_800_000_000

pytestmark = pytest.mark.once


class Vector:
    def __init__(self, fields):
        self.fields = fields
        self.suite = SUITES[fields["suite"]]
        self.device_id, self.admin_id = UUID(fields["device_id"]), UUID(fields["admin_id"])
        self.keys = {
            name: PrivateKey(
                SUITES[fields["admin_suite"]] if name == "admin" else self.suite,
                bytes.fromhex(seed),
            )
            for name, seed in fields["seeds"].items()
        }
        self.server_key = self.keys["server"].public_key

    def bytes(self, exchange, part):
        return bytes.fromhex(self.fields[exchange][part])

    def request(self, exchange):
        return parse_request(self.suite, self.bytes(exchange, "request"))

    def body(self, answer):
        body, signature = answer[: -self.suite.signature_size], answer[-self.suite.signature_size :]
        self.server_key.verify(signature, body, self.suite, Role.RESPONSE)
        return body

    def read_stamp_answer(self, answer):
        secret = self.bytes("stamp", "decapsulation_key")
        steps = stamp_steps(self.request("stamp"), secret, self.server_key)
        return Machine(steps).run(lambda _: answer)


@pytest.fixture(params=VECTORS, ids=lambda fields: fields["suite"])
def vector(request):
    return Vector(request.param)


def test_each_request_is_the_one_that_we_would_write(vector):
    keys, device_id, admin_id = vector.keys, vector.device_id, vector.admin_id
    stamp = vector.request("stamp")
    ours = {
        "register": Register.signed(device_id, keys["registered"], admin_id, keys["admin"]),
        "cycle": Cycle.signed(device_id, keys["cycled"], keys["registered"]),
        "stamp": Stamp.signed(stamp.preview, stamp.encapsulation_key, keys["cycled"]),
        "reenroll": Reenroll.signed(device_id, keys["reenrolled"], admin_id, keys["admin"], 0),
        "deregister": Deregister.signed(vector.suite, device_id, device_id, keys["reenrolled"]),
    }

    for name, request in ours.items():
        theirs = vector.bytes(name, "request")
        assert bytes(vector.request(name)) == theirs
        assert theirs.startswith(request.body), name
        assert len(bytes(request)) == len(theirs)


@pytest.mark.parametrize("name", ["register", "cycle", "reenroll", "deregister"])
def test_the_client_accepts_each_answer(vector, name):
    request = vector.request(name)
    machine = change_machine(request, vector.server_key)

    assert machine.poll_transmit() == vector.bytes(name, "request")
    machine.recv(vector.bytes(name, "answer"))
    assert machine.poll_result() == request


def test_the_client_arrives_at_the_same_token(vector):
    stamp = vector.fields["stamp"]

    token = vector.read_stamp_answer(vector.bytes("stamp", "answer"))

    assert token.to_text() == stamp["token"]
    assert (token.client_id, token.protocol_time) == (vector.device_id, stamp["protocol_time"])
    assert token.permissions == permissions_for(stamp["permission"])


def test_the_client_reads_the_refusal(vector):
    with pytest.raises(Refused) as caught:
        vector.read_stamp_answer(vector.bytes("stamp", "answer_to_repeat"))

    assert caught.value.reason is Reason.WRONG_TIME
    assert caught.value.refusal.next_time == vector.fields["stamp"]["protocol_time"] + 1


def test_the_server_gives_the_same_answers(vector):
    stamp = vector.fields["stamp"]
    store = MemoryStore([vector.suite])
    store.server_keys[vector.suite] = vector.keys["server"]
    store.add_administrator(vector.admin_id, vector.keys["admin"].public_key)
    store.codes[stamp["permission"]] = ("readings:write",)

    def answer(name):
        return answer_message(store, vector.suite, vector.bytes(name, "request"), NOW).data

    def assert_same_answer(name, part="answer"):
        assert vector.body(answer(name)) == vector.body(vector.bytes(name, part))

    assert_same_answer("register")
    assert_same_answer("cycle")
    client = store.clients[vector.device_id]
    store.clients[client.id] = client._replace(protocol_time=stamp["protocol_time"])
    # Encapsulation is random, so this answer differs. It must open with the vector's key.
    token = vector.read_stamp_answer(answer("stamp"))
    assert check_token(store, token.to_text(), NOW).scopes == ("readings:write",)
    assert_same_answer("stamp", "answer_to_repeat")
    assert_same_answer("reenroll")
    assert_same_answer("deregister")


def test_the_credential(vector):
    credential = Credential.from_text(vector.fields["credential"])

    assert credential.client_id == vector.device_id
    assert credential.private_key.public_key == vector.keys["registered"].public_key
    assert credential.server_fingerprint == vector.server_key.fingerprint
    assert credential.to_text() == vector.fields["credential"]


def test_the_fingerprint_and_the_endorsement(vector):
    successor = vector.keys["next_server"].public_key
    endorsement = bytes.fromhex(vector.fields["endorsement_of_next_server"])
    pin = bytes.fromhex(vector.fields["server_fingerprint"])

    chain = [Link(vector.server_key), Link(successor, endorsement)]

    assert verify_chain(chain, pin, vector.suite) == successor
