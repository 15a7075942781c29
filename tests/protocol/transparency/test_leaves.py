import json
from datetime import datetime
from uuid import uuid4

import pytest

from protocol.encoding import to_base64url
from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PrivateKey
from protocol.messages import Deregister, Reenroll, Register
from protocol.suites import SUITES
from protocol.transparency.leaves import content_of, leaf_of, verify_evidence

pytestmark = pytest.mark.once

TIME = datetime.fromisoformat("2027-03-31T14:00:00+02:00")
SUITE = SUITES["ml-dsa-44"]
DEVICE, ADMINISTRATOR = uuid4(), uuid4()
KEY, SIGNER = PrivateKey.generate(SUITE), PrivateKey.generate(SUITES["ml-dsa-65"])
REQUESTS = {
    "client.register": Register.signed(DEVICE, KEY, ADMINISTRATOR, SIGNER),
    "client.reenroll": Reenroll.signed(DEVICE, KEY, ADMINISTRATOR, SIGNER, 0),
    "client.deregister": Deregister.signed(SUITE, DEVICE, ADMINISTRATOR, SIGNER),
}


def leaf(action, request=None, actor=ADMINISTRATOR, subject=DEVICE, signer=SIGNER, key=KEY):
    evidence = {
        "message": to_base64url(bytes(request or REQUESTS[action])),
        "administrator_suite": signer.suite.name,
        "administrator_key": to_base64url(signer.public_key.raw),
    }
    details = {"suite": SUITE.name, "evidence": evidence}
    if action != "client.deregister":
        details["fingerprint"] = key.public_key.fingerprint.hex()
    names = ("administrator", str(actor), "registrar", "client", str(subject), "Pump")
    return leaf_of(
        1, content_of(TIME, (action, "success", *names, "", "", "", json.dumps(details)))
    )


def test_the_bytes_of_a_version_1_leaf_never_change():
    fields = (
        "client.edit", "success", "administrator", "a1", 'Zo\u00eb "Z"', "client", "d1",
        "Pump \U0001f489\\/", "r1", "::1", "two\nlines\x7f", '{"after":{"n":1.0}}',
    )  # fmt: skip
    assert leaf_of(7, content_of(TIME, fields)) == (
        rb'{"version":1,"id":7,"time":"2027-03-31T12:00:00.000000Z","action":"client.edit",'
        rb'"outcome":"success","actor":{"kind":"administrator","id":"a1","name":"Zo\u00eb \"Z\""},'
        rb'"subject":{"kind":"client","id":"d1","name":"Pump \ud83d\udc89\\/"},"request_id":"r1",'
        rb'"source":"::1","reason":"two\nlines\u007f","details":{"after":{"n":1.0}}}'
    )


def test_damaged_details_stay_on_one_line():
    damaged = leaf_of(1, content_of(TIME, [""] * 11 + ["{}\n{}"]))
    assert b"\n" not in damaged
    assert json.loads(damaged)["details"] == "{}\n{}"


@pytest.mark.parametrize("action", REQUESTS)
def test_evidence_must_be_what_its_event_says(action):
    assert verify_evidence(leaf(action)) == SIGNER.public_key
    other = next(request for name, request in REQUESTS.items() if name != action)
    wrong = [{"actor": uuid4()}, {"subject": uuid4()}, {"signer": KEY}, {"request": other}]
    if action != "client.deregister":
        wrong.append({"key": SIGNER})
    for fields in wrong:
        with pytest.raises(NotAuthentic):
            verify_evidence(leaf(action, **fields))


def test_a_newer_leaf_is_refused():
    with pytest.raises(Malformed, match="version is 2"):
        verify_evidence(b'{"version":2,"id":1}')
