import pytest

from protocol.chains import parse_chain, verify_chain
from protocol.suites import SUITES
from registry.keys import server_keys
from registry.models import Secret
from registry.operations.server_keys import rotate

SMALL, LARGE = SUITES["ml-dsa-44"], SUITES["ml-dsa-87"]


def fetch(api, suite, pin):
    return api.get(f"/api/v1/server-keys/{suite.name}", params={"pin": pin.hex()})


def test_without_a_pin_the_chain_is_the_current_key_alone(api, operator):
    rotate(operator)
    response = api.get("/api/v1/server-keys/ml-dsa-44")
    assert [entry.keys() for entry in response.json()["chain"]] == [{"suite", "public_key"}]
    assert parse_chain(response.content)[0].key == server_keys.current_key(SMALL)


@pytest.mark.parametrize(("suite", "length"), [(SMALL, 3), (LARGE, 4)])
def test_a_pin_leads_through_rotations_to_the_current_key(api, operator, suite, length):
    rotate(operator)
    pin = server_keys.current_key(SMALL).fingerprint
    rotate(operator)
    rotate(operator)
    response = fetch(api, suite, pin)
    chain = parse_chain(response.content)
    assert len(chain) == length
    assert "endorsement" not in response.json()["chain"][0]
    assert verify_chain(chain, pin, suite) == server_keys.current_key(suite)


def test_a_disabled_suite_still_endorses_the_link_out_of_it(api, operator, settings):
    pin = server_keys.current_key(SMALL).fingerprint
    settings.QUATH_SUITES = (LARGE,)
    rotate(operator)
    chain = parse_chain(fetch(api, LARGE, pin).content)
    assert verify_chain(chain, pin, LARGE) == server_keys.current_key(LARGE)


def test_a_link_into_another_suite_is_signed_once(api):
    # Signing is hedged, so a second signature would have other bytes.
    pin = server_keys.current_key(SMALL).fingerprint
    assert fetch(api, LARGE, pin).content == fetch(api, LARGE, pin).content


def test_only_a_server_key_is_a_pin(api, raw_device):
    assert fetch(api, SMALL, bytes(32)).status_code == 404
    assert fetch(api, SMALL, raw_device.key.public_key.fingerprint).status_code == 404
    assert fetch(api, SMALL, bytes(31)).status_code == 400


def test_rotation_erases_the_old_key_and_the_next_answer_uses_the_new(operator, raw_device):
    old = server_keys.current_key(SMALL).fingerprint.hex()
    rotate(operator)
    assert not Secret.objects.filter(name=server_keys.secret_name(old)).exists()
    assert raw_device.token()
