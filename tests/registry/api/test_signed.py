"""Signed requests, at the gate and at `verify`."""

import base64
import time
from collections import Counter
from urllib.parse import urlencode

import pytest
import time_machine
from django.utils import timezone

from protocol.encoding import to_base64url
from protocol.permissions import permissions_for
from protocol.signatures import keys
from protocol.signatures.digests import content_digest
from protocol.signatures.requests import sign_request
from protocol.tokens import Token
from registry.audit.counts import record_counts
from registry.errors import OperationError
from registry.events.sentences import sentence
from registry.events.tallies import tallies
from registry.keys import request_keys, vault
from registry.lifecycle import purge
from registry.models import Event, Group, SpentNonce, Tally
from registry.models import Token as TokenRow
from registry.operations import devices, permissions, policy, restores, services
from registry.store import nonces
from tests.support.messages import RawDevice, stored_state

HOST, TARGET = "readings.example.org", "/ward%2F4/caf%C3%A9%20au%20lait?pulse=61"


@pytest.fixture
def token(raw_device, operator):
    code = permissions.define(operator, "telemetry", ["readings:write"])
    permissions.set_grant(operator, code, Group.objects.get(), True)
    return Token.from_text(raw_device.token(permissions_for("telemetry")))


def signed(token, age=0, host=HOST, **options):
    """The fields of `verify`."""
    url, digest = f"https://{host}{TARGET}", content_digest(b"{}")
    headers = sign_request(token, age, "POST", url, digest, "application/json", **options).headers
    fields = {name.lower().replace("-", "_"): value for name, value in headers.items()}
    request = {"method": "POST", "authority": host, "target": TARGET}
    return request | fields | {"content_digest": digest, "content_type": "application/json"}


def as_headers(fields):
    names = {"method": "x_forwarded_method", "target": "x_forwarded_uri"}
    return {names.get(name, name).replace("_", "-"): value for name, value in fields.items()}


@pytest.fixture
def gate(api):
    def gate(fields, scopes="-", **headers):
        path = f"/api/v1/gate/@{fields['authority']}/{scopes}"
        return api.get(path, headers=as_headers(fields) | headers)

    return gate


@pytest.fixture
def verify(api, operator):
    service, secret = services.add(operator, "archive", ["Readings.example.org:443", "b.example"])

    def verify(fields, secret=secret):
        return api.post("/api/v1/verify", data=fields, auth=(str(service.id), secret))

    verify.service = service
    return verify


@pytest.fixture(params=["gate", "verify"])
def accepts(request, gate, verify):
    if request.param == "gate":
        return lambda fields: {200: True, 401: False}[gate(fields).status_code]
    return lambda fields: verify(fields).json()["active"]


def counted():
    tallies.flush()
    return dict(Tally.objects.filter(kind="check").values_list("outcome", "count"))


def test_a_request_is_accepted_once_by_either_route(gate, verify, raw_device, token):
    first, second = signed(token), signed(token)

    answer, claims = gate(first, "readings:write/any/thing"), verify(second).json()

    assert answer.headers["quath-device-id"] == str(raw_device.id)
    assert answer.headers["quath-scope"] == "readings:write"
    assert claims == {
        "active": True,
        "sub": str(raw_device.id),
        "client_id": str(raw_device.id),
        "scope": "readings:write",
        "iat": pytest.approx(time.time(), abs=120),
        "exp": claims["iat"] + 3600,
        "token_type": "Signature",
    }
    for fields in (first, second):
        assert (gate(fields).status_code, verify(fields).json()) == (401, {"active": False})


def test_an_altered_request_fails_and_spends_nothing(accepts, token):
    fields = signed(token)
    for change in (
        {"method": "PUT"},
        {"authority": "b.example"},
        {"target": TARGET.replace("%2F", "/")},
        {"target": TARGET + "&a"},
        {"content_digest": content_digest(b"[]")},
        {"content_type": "text/plain"},
        {"signature": signed(token)["signature"]},
        {"signature_input": fields["signature_input"].replace('nonce="0.', 'nonce="1.')},
    ):
        assert not accepts(fields | change)
    assert counted() == {"signed:bad_signature": 8}
    assert accepts(fields)


def test_the_age_must_be_within_a_minute(accepts, token):
    with time_machine.travel(TokenRow.objects.get().issued_at.timestamp() + 120.5, tick=False):
        assert [accepts(signed(token, age)) for age in (0, 60, 61, 180, 181)] == [0, 0, 1, 1, 0]


def test_a_dead_token_signs_nothing(accepts, operator, raw_device, token):
    with time_machine.travel(time.time() + 3601):
        assert not accepts(signed(token, 3601))
    devices.suspend(operator, raw_device.id, "lost")
    devices.resume(operator, raw_device.id, "found")
    assert not accepts(signed(token))
    assert not SpentNonce.objects.exists()


def test_a_token_from_an_earlier_release_is_refused_but_still_bears(accepts, introspect, token):
    TokenRow.objects.update(request_key_id=None, request_key=None, code=None)
    assert not accepts(signed(token))
    assert introspect(token.to_text())["scope"] == "readings:write"


def test_a_request_that_lacks_a_scope_is_spent(gate, token):
    fields = signed(token)
    assert [gate(fields, scopes).status_code for scopes in ("admin", "-")] == [403, 401]


def test_a_signature_is_judged_alone_and_only_with_an_authority(api, gate, token):
    bearer = {"Authorization": f"Bearer {token.to_text()}"}
    other_label = {"Signature-Input": 'a=("@method")', "Signature": "a=:AA==:"}

    assert gate(signed(token) | {"method": "PUT"}, **bearer).status_code == 401
    assert gate(signed(token) | {"signature": "quath"}, **bearer).status_code == 401
    assert gate(signed(token), Authorization="Bearer junk").status_code == 200
    assert gate({"authority": HOST}, **bearer, **other_label).status_code == 200
    assert api.get("/api/v1/gate/-", headers=as_headers(signed(token))).status_code == 401


def test_the_gate_names_a_proxy_s_mistake(api, gate, token):
    fields = signed(token)
    del fields["target"]
    assert "X-Forwarded-Uri" in gate(fields).json()["detail"]
    for path in ("@/-", "@a b/-", f"@{HOST}", f"@{HOST}/-/%2e%2e/x"):
        assert api.get(f"/api/v1/gate/{path}").status_code == 400


def test_a_service_verifies_only_for_its_own_hosts(gate, verify, operator, token):
    fields = signed(token, host="c.example:8443")
    assert verify(fields).json() == {"active": False}
    services.set_hosts(operator, verify.service, ["C.example:8443"])
    assert verify(fields, secret="wrong").status_code == 401
    assert verify(fields).json()["active"]
    assert verify(signed(token)).json() == {"active": False}
    with pytest.raises(OperationError, match="is not a host"):
        services.set_hosts(operator, verify.service, ["*.example"])


def test_verify_wants_each_field_once(verify, token):
    fields = signed(token)
    for name in ("method", "authority", "target", "signature_input", "signature", "content_digest"):
        for form in (fields | {name: []}, fields | {name: [fields[name]] * 2}):
            assert verify(form).json()["error"] == "invalid_request"
    assert verify(fields | {"signature_input": "é" * 5000}).json() == {"active": False}
    assert verify(fields).json()["active"]


def test_only_a_good_mutual_request_gives_its_answer_key(verify, token):
    fields = signed(token, mutual=True, random="r" * 16)
    key = keys.answer_key(keys.request_key(token), f"0.{'r' * 16}")
    assert verify(fields).json()["answer_key"] == to_base64url(key)
    assert verify(fields).json() == {"active": False}


@pytest.mark.parametrize("route", ["introspect", "/api/v1/gate/-", f"/api/v1/gate/@{HOST}/-"])
def test_where_signing_is_required_a_bearer_is_refused_and_revoked(
    api, gate, introspect, operator, raw_device, token, route
):
    policy.set_policy(operator, Group.objects.get(), {"require_signed": "yes"})
    unshown, bearer = Token.from_text(raw_device.token()), f"Bearer {token.to_text()}"
    assert gate(signed(token)).status_code == 200

    for _ in range(2):
        if route == "introspect":
            assert introspect(token.to_text()) == {"active": False}
        else:
            assert api.get(route, headers={"Authorization": bearer}).status_code == 401

    assert [gate(signed(one)).status_code for one in (token, unshown)] == [401, 200]
    assert "bearer" in Event.objects.get(action="token.revoke").reason


def test_the_database_alone_cannot_sign(api, gate, register, token):
    other = Token.from_text(RawDevice(api, register("Other")).cycle().token())
    stored = repr(stored_state())
    assert repr(keys.request_key(token))[2:-1] not in stored
    assert repr(keys.key_id(token))[2:-1] in stored

    # Nor can one device's sealed key be given to another.
    TokenRow.objects.filter(client=other.client_id).update(client=token.client_id, protocol_time=9)
    assert gate(signed(other)).status_code == 401


def test_request_keys_outlast_a_new_master_key(gate, settings, token):
    new = vault.new_master_key()
    vault.reseal([new, *vault.master_keys()])
    settings.QUATH_MASTER_KEY_TEXT = vault.master_key_text([new])
    request_keys.cipher.cache_clear()
    assert gate(signed(token)).status_code == 200


def test_the_purge_frees_old_nonces_and_no_clock_revives_them(gate, token, monkeypatch):
    monkeypatch.setattr(purge, "BATCH", 1)
    old, start = [signed(token, age) for age in (0, 1, 2, 2)], time.time()
    assert {gate(fields).status_code for fields in old} == {200}
    assert purge.purge()["nonces"] == 0

    with time_machine.travel(start + 130):
        assert gate(recent := signed(token, 130)).status_code == 200
        assert purge.purge()["nonces"] == 4
        assert gate(recent).status_code == 401

    assert {gate(fields).status_code for fields in old} == {401}
    assert gate(signed(token, 3)).status_code == 200


def test_a_copy_whose_check_stalls_until_after_the_purge_fails(gate, token, monkeypatch):
    assert gate(fields := signed(token)).status_code == 200
    insert = nonces._spend

    def after_a_stall(record):
        clock.shift(130)
        assert purge.purge()["nonces"] == 1
        return insert(record)

    monkeypatch.setattr(nonces, "_spend", after_a_stall)
    with time_machine.travel(time.time()) as clock:
        assert gate(fields).status_code == 503


def test_one_device_leaves_only_so_many_and_replays_use_none_up(gate, token, monkeypatch):
    monkeypatch.setattr(nonces, "MAX_A_MINUTE", 2)
    first, third = signed(token), signed(token)
    with time_machine.travel(time.time() // 60 * 60 + 59, tick=False) as clock:
        statuses = [gate(one).status_code for one in (first, first, first, signed(token), third)]
        assert statuses == [200, 401, 401, 200, 429]
        assert SpentNonce.objects.count() == 2
        clock.shift(1)
        assert gate(third).status_code == 200


def test_a_restore_leaves_no_request_replayable(gate, operator, token):
    assert gate(fields := signed(token)).status_code == 200
    SpentNonce.objects.all().delete()
    restores.settle(operator, timezone.now(), None)
    assert restores.release(operator, "") == 1
    assert gate(fields).status_code == 401


def test_counts_and_events_tell_the_kinds_apart(introspect, verify, token):
    Group.objects.update(audit_every_use=True)
    fields = signed(token)
    for form in (fields, fields, fields | {"method": "PUT"}, signed(token, 500)):
        verify(form)
    introspect(token.to_text())
    tallies.flush()
    record_counts(unfinished_too=True)

    assert [sentence(event).partition(" checked a ")[2] for event in _events("token.check")] == [
        "signed request of Pump: allowed.",
        "signed request of Pump: replayed.",
        "signed request of Pump: bad signature.",
        "signed request of Pump: stale.",
        "token of Pump: allowed.",
    ]
    text = " ".join(map(sentence, _events("token.count")))
    assert "1 signed by archive (replayed)" in text and "1 by readings (allowed)" in text


def _events(action):
    return Event.objects.filter(action=action).order_by("id")


def test_of_copies_on_one_event_loop_one_succeeds(loop, operator, token):
    service, secret = services.add(operator, "archive", [HOST])
    basic = "Basic " + base64.b64encode(f"{service.id}:{secret}".encode()).decode()
    head = {"PATH_INFO": "/api/v1/verify", "HTTP_AUTHORIZATION": basic}
    forms = [urlencode(signed(token)).encode() for _ in range(40)]

    futures = loop.send((head, form) for form in forms for _ in range(8))

    active = [b'"active": true' in future.result(60).body for future in futures]
    assert Counter(sum(active[at : at + 8]) for at in range(0, 320, 8)) == {1: 40}
