import time
from datetime import timedelta
from uuid import uuid4

import pytest
import time_machine

from protocol.permissions import permissions_for
from protocol.refusals import Refused
from registry.models import Event, Group
from registry.operations import devices, permissions, services
from registry.store.tokens import look_up
from tests.support.messages import RawDevice, stored_state

INTROSPECT = "/api/v1/introspect"
MODE_9 = bytes([9]) + b"ward-4".ljust(15, b"\0")


@pytest.fixture
def code(operator):
    permission = permissions.define(operator, "telemetry", ["readings:write", "clock.read"])
    permissions.set_grant(operator, permission, Group.objects.get(), True)
    return permission


@pytest.fixture
def token(raw_device, code):
    return raw_device.token(permissions_for("telemetry"))


def gate(api, path, token, method="GET"):
    return api.request(method, f"/api/v1/gate/{path}", headers={"Authorization": f"Bearer {token}"})


def test_a_good_token_has_exactly_these_claims(introspect, raw_device, token):
    claims = introspect(token)
    assert claims == {
        "active": True,
        "sub": str(raw_device.id),
        "client_id": str(raw_device.id),
        "scope": "readings:write clock.read",
        "iat": pytest.approx(time.time(), abs=120),
        "exp": claims["iat"] + 3600,
        "token_type": "Bearer",
    }


def test_any_other_text_is_only_inactive(introspect, token):
    flipped = token[:-2] + ("A" if token[-2] != "A" else "B") + token[-1]
    for text in ("", "junk", "é" * 99, "\0" * 99, token + "=", f" {token}", token[:-1], flipped):
        assert introspect(text) == {"active": False}


def test_a_check_writes_nothing(api, introspect, token):
    before = stored_state()
    assert introspect(token)["active"] and gate(api, "-", token).status_code == 200
    assert stored_state() == before


def test_introspection_needs_a_live_service_and_its_secret(api, operator, token):
    service, secret = services.add(operator, "archive")
    other, other_secret = services.add(operator, "billing")
    services.set_active(operator, other, False, "retired")
    for auth in (
        None,
        (str(service.id), ""),
        (str(service.id), other_secret),
        (str(uuid4()), secret),
        ("archive\0", secret),
        (str(other.id), other_secret),
    ):
        for text in (token, "junk"):
            response = api.post(INTROSPECT, data={"token": text}, auth=auth)
            assert (response.status_code, response.json()) == (401, {"error": "invalid_client"})
            assert response.headers["www-authenticate"].startswith("Basic")


def test_a_rotated_secret_overlaps_with_the_old_for_a_while(api, operator, token):
    service, old = services.add(operator, "archive")
    new = services.rotate_secret(operator, service, timedelta(minutes=5), "routine")

    def statuses():
        auths = [(str(service.id), secret) for secret in (old, new)]
        return [api.post(INTROSPECT, data={"token": token}, auth=a).status_code for a in auths]

    assert statuses() == [200, 200]
    with time_machine.travel(time.time() + 301):
        assert statuses() == [401, 200]


def test_introspection_wants_one_token_in_a_small_post(api, operator, token):
    service, secret = services.add(operator, "archive")
    auth = (str(service.id), secret)
    assert api.post(INTROSPECT, auth=auth).status_code == 400
    assert api.post(INTROSPECT, data={"token": [token, token]}, auth=auth).status_code == 400
    assert api.post(INTROSPECT, data={"token": "x" * 20_000}, auth=auth).status_code == 413
    assert api.get(INTROSPECT, params={"token": token}, auth=auth).status_code == 405


def test_scopes_are_what_the_code_grants_now(introspect, operator, raw_device, code, token):
    permissions.define(operator, "telemetry", ["clock.read"])
    assert introspect(token)["scope"] == "clock.read"
    permissions.set_grant(operator, code, Group.objects.get(), False)
    assert (introspect(token)["active"], introspect(token)["scope"]) == (True, "")
    permissions.set_grant(operator, code, raw_device.row, True)
    assert introspect(token)["scope"] == "clock.read"


def test_a_grant_to_one_device_is_not_a_grant_to_its_neighbour(api, operator, raw_device, register):
    permission = permissions.define(operator, "pump", ["dose"])
    permissions.set_grant(operator, permission, raw_device.row, True)
    assert raw_device.token(permissions_for("pump"))
    with pytest.raises(Refused, match="PERMISSION_DENIED"):
        RawDevice(api, register("Neighbour")).cycle().token(permissions_for("pump"))


def resolve_ward(client_id, field):
    return [field[1:].rstrip(b"\0").decode()]


def resolve_to_a_header(client_id, field):
    return ["a\r\nQuath-Device-Id: b"]


def resolve_badly(client_id, field):
    raise LookupError


def test_a_deployment_resolves_its_own_modes(introspect, raw_device, settings):
    settings.QUATH_PERMISSION_RESOLVERS = {9: f"{__name__}.resolve_ward"}
    token = raw_device.token(MODE_9)
    assert introspect(token)["scope"] == "ward-4"
    for name in ("resolve_to_a_header", "resolve_badly", "absent"):
        settings.QUATH_PERMISSION_RESOLVERS = {9: f"{__name__}.{name}"}
        assert introspect(token)["scope"] == ""
        with pytest.raises(Refused, match="PERMISSION_DENIED"):
            raw_device.token(MODE_9)


@pytest.mark.parametrize("method", ["GET", "HEAD", "POST", "PUT", "OPTIONS", "PROPFIND"])
def test_the_gate_takes_any_method_further_path_and_query(api, raw_device, token, method):
    response = gate(api, "clock.read,readings:write/ward/4?scope=admin", token, method)
    assert response.status_code == 200
    assert response.headers["quath-device-id"] == str(raw_device.id)
    assert response.headers["quath-scope"] == "readings:write clock.read"


def test_the_gate_sets_both_headers_even_with_no_scope(api, raw_device):
    assert gate(api, "-", raw_device.token()).headers["quath-scope"] == ""


@pytest.mark.parametrize("path", ["admin", "clock.read,admin", "clock", "CLOCK.READ", "admin/-"])
def test_the_gate_requires_every_scope_exactly(api, token, path):
    response = gate(api, path, token)
    assert response.status_code == 403
    assert 'error="insufficient_scope"' in response.headers["www-authenticate"]
    assert "quath-device-id" not in response.headers


def test_the_gate_challenges_as_rfc_6750_says(api, token):
    absent, wrong = api.get(f"/api/v1/gate/-?access_token={token}"), gate(api, "-", "junk")
    assert (absent.status_code, wrong.status_code) == (401, 401)
    assert absent.headers["www-authenticate"] == 'Bearer realm="quath"'
    assert wrong.headers["www-authenticate"] == 'Bearer realm="quath", error="invalid_token"'


@pytest.mark.parametrize(
    "path",
    ["", "/-", "a,", "-,a", "a%20b", "a%0a", "-/%2e%2e/x", "-/%2E", "-/%252e%252e/x", "-/..;/x"],
)
def test_the_gate_refuses_bad_scopes_and_dot_segments(api, token, path):
    assert gate(api, path, token).status_code == 400


def test_a_holder_revokes_one_token_and_is_never_told_more(api, introspect, raw_device, token):
    other = raw_device.token()
    for form in ({"token": token}, {"token": token}, {"token": "junk"}):
        response = api.post("/api/v1/revoke", data=form)
        assert (response.status_code, response.content) == (200, b"")
    assert introspect(token) == {"active": False}
    assert gate(api, "-", token).status_code == 401
    assert introspect(other)["active"]
    assert Event.objects.filter(action="token.revoke").count() == 1


def test_a_revocation_that_names_no_token_says_so(api, introspect, token):
    for request in (
        {},
        {"json": {"token": token}},
        {"data": {"access_token": token}},
        {"data": {"token": ""}},
        {"files": {"token": (None, token)}},
        {"params": {"token": token}},
    ):
        response = api.post("/api/v1/revoke", **request)
        assert (response.status_code, response.json()["error"]) == (400, "invalid_request")
    assert introspect(token)["active"]


@pytest.mark.parametrize(
    "form",
    [
        *("token=junk&token={}", "token={}%0A", "token=Bearer+{}", "%74oken={}&hint=x"),
        *('token="{}"', "token=%EF%BB%BF{}", "token=Authorization:+Bearer+{}", "token={}%3D"),
    ],
)
def test_a_revocation_that_gets_200_has_happened(api, introspect, token, form):
    assert api.post("/api/v1/revoke", content=form.format(token)).status_code == 200
    assert introspect(token) == {"active": False}


def test_a_form_full_of_tokens_costs_one_query(api, token, django_assert_num_queries):
    unknown = [f"{token[:-9]}{number:04}{token[-5:]}" for number in range(60)]
    junk = [str(number) for number in range(600)]
    with django_assert_num_queries(1):
        assert api.post("/api/v1/revoke", data={"token": unknown + junk}).status_code == 200


def test_a_service_can_give_its_credentials_in_the_form(api, operator, token):
    service, secret = services.add(operator, "archive")
    form = {"token": token, "client_id": str(service.id), "client_secret": secret}

    assert api.post(INTROSPECT, data=form).json()["active"]
    assert api.post(INTROSPECT, data=form | {"client_secret": "wrong"}).status_code == 401
    assert api.post(INTROSPECT, data=form, auth=(str(service.id), "wrong")).status_code == 401


@pytest.mark.parametrize("name", ["oauth-authorization-server", "openid-configuration"])
def test_the_metadata_names_routes_that_work(api, operator, settings, token, name):
    service, secret = services.add(operator, "archive")
    metadata, auth = api.get(f"/.well-known/{name}").json(), (str(service.id), secret)

    assert metadata["issuer"] == settings.QUATH_URL
    for active in (True, False):
        claims = api.post(metadata["introspection_endpoint"], data={"token": token}, auth=auth)
        assert claims.json()["active"] is active
        assert api.post(metadata["revocation_endpoint"], data={"token": token}).status_code == 200


def test_a_policy_can_demand_an_event_for_every_use(api, introspect, operator, raw_device, token):
    Group.objects.update(audit_every_use=True)
    introspect(token)
    gate(api, "admin", token)
    devices.suspend(operator, raw_device.id, "lost")
    introspect(token)
    uses = Event.objects.filter(action="token.check", subject_id=str(raw_device.id)).order_by("id")
    assert list(uses.values_list("actor_name", "outcome")) == [
        ("readings", "active"),
        ("gate", "insufficient_scope"),
        ("readings", "revoked"),
    ]


def test_a_use_that_cannot_be_recorded_is_not_allowed(api, token, break_audit_trail):
    Group.objects.update(audit_every_use=True)
    with break_audit_trail():
        assert gate(api, "-", token).status_code == 503


def test_a_token_that_expires_while_the_database_stalls_is_inactive(introspect, token, monkeypatch):
    with time_machine.travel(time.time()) as clock:

        def stall(*arguments):
            clock.shift(3600)
            return look_up(*arguments)

        monkeypatch.setattr("registry.operations.tokens.look_up", stall)
        assert introspect(token) == {"active": False}
