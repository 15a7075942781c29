import html
import re

import pytest

from registry.models import Client, Event, Group, Permission, ServerKey, Service
from registry.models.notices import Channel
from registry.operations import channels, permissions, policy, services
from tests.support.addresses import RELEASED, address_of
from tests.support.peers import SECRET_PATH, webhook_receiver

MARKUP = "<img src=x>"
READABLE = {"groups", "group", "permissions", "permission", "services", "channels"}
READABLE |= {"edit_policy", "edit_permission"}


def url(name, *arguments):
    return address_of(f"console:{name}", args=arguments)


def hidden_fields(response):
    found = re.findall(r'type="hidden" name="([\w-]+)"(?: value="([^"]*)")?', response.text)
    return {name: html.unescape(value) for name, value in found}


@pytest.fixture
def owner(signed_in):
    return signed_in("owner")


@pytest.mark.parametrize("role", ["owner", "registrar", "auditor"])
def test_all_may_read_only_an_owner_may_change_and_names_stay_text(
    signed_in, operator, register, role
):
    client, (group, _) = signed_in(role), policy.ensure_group(operator, MARKUP)
    code = permissions.define(operator, MARKUP, ["a"])
    for holder in (group, Client.objects.get(id=register(MARKUP).client_id)):
        permissions.set_grant(operator, code, holder, True)
    ids = {
        "groups": group.id,
        "permissions": code.id,
        "services": services.add(operator, MARKUP)[0].id,
        "notices": channels.add_email(operator, MARKUP, "biomed@example.org").id,
    }
    events = Event.objects.count()
    for name, rule in RELEASED.items():
        area = rule.partition("/")[0]
        if area not in ids:
            continue
        address = url(name, ids[area])
        readable = role == "owner" or name in READABLE
        response = client.get(address)
        assert response.status_code == (200 if readable else 403), address
        assert MARKUP not in response.text
        if role != "owner" and name not in ("group", "permission"):
            assert client.post(address).status_code == 403, address
    assert Event.objects.count() == events


def test_a_policy_is_saved_only_as_it_was_reviewed(owner, operator, raw_device):
    Client.objects.update(key_installed_at=raw_device.row.key_installed_at.timestamp() - 7200)
    group = Group.objects.get()
    address, texts = url("edit_policy", group.id), policy.texts_of(group)
    form = texts | hidden_fields(owner.get(address))
    policy.set_policy(operator, group, {"token_lifetime": "5m"})

    assert "Key lifetime takes" in owner.post(address, form | {"key_lifetime": "1"}).text
    review = owner.post(address, form | {"key_lifetime": "1h"})
    assert "expire the keys of 1 of 1 device at once" in review.text
    form |= hidden_fields(review)
    assert "Not saved yet" in owner.post(address, form | {"key_lifetime": "2m"}).text
    assert Group.objects.get().key_lifetime == 90 * 86_400

    assert owner.post(address, form | {"key_lifetime": "1h"}).status_code == 302
    assert Group.objects.values_list("key_lifetime", "token_lifetime").get() == (3600, 300)


def test_only_an_unused_group_is_removed(owner, register):
    for name in ("Used", "Unused"):
        owner.post(url("add_group"), {"name": name})
    assert "already exists" in owner.post(url("add_group"), {"name": "Used"}).text
    register(group="Used")
    for group in Group.objects.all():
        owner.post(url("remove_group", group.id), {"reason": "Tidying"})
    assert set(Group.objects.values_list("name", flat=True)) == {"default", "Used"}
    assert Event.objects.get(action="group.remove").subject_name == "Unused"


def test_a_stale_code_form_undoes_nothing(owner, operator):
    default, (icu, _) = Group.objects.get(), policy.ensure_group(operator, "ICU")
    added = {"code": "pump", "scopes": "a, b", "groups": [default.id]}
    owner.post(url("add_permission"), added)
    assert "That code exists" in owner.post(url("add_permission"), added).text
    address = url("edit_permission", (code := Permission.objects.get()).id)
    form = hidden_fields(owner.get(address))
    permissions.define(operator, "pump", ["a"])
    permissions.set_grant(operator, code, icu, True)
    owner.post(address, form | {"scopes": "a b"})
    assert (Permission.objects.get().scopes, list(code.groups.all())) == ("a", [icu])


def test_secrets_overlap_and_a_reload_cuts_none_off(owner, api, raw_device):
    def secret_in(response):
        assert "no-store" in response["cache-control"]
        return re.search(r'id="secret"[^>]*>(\w+)', response.text)[1]

    def works(secret):
        auth = (str(service.id), secret)
        return api.post("/api/v1/introspect", data={"token": token}, auth=auth).status_code == 200

    old = secret_in(owner.post(url("add_service"), {"name": "Readings"}))
    service, token = Service.objects.get(), raw_device.token()
    address, form = url("rotate_service_secret", service.id), {"overlap": 3600, "reason": "Yearly"}
    new = secret_in(owner.post(address, form))
    assert "has been replaced since" in owner.post(address, form).text
    assert (works(old), works(new)) == (True, True)

    form |= hidden_fields(owner.get(address)) | {"overlap": 0}
    newest = secret_in(owner.post(address, form))
    assert (works(old), works(new), works(newest)) == (False, False, True)
    owner.post(url("disable_service", service.id), {"reason": "Retired"})
    assert not works(newest)


def test_a_webhook_s_url_and_secret_are_not_shown_again(owner):
    with webhook_receiver() as receiver:
        form = {"name": "Desk", "address": receiver.url, "kinds": ["key.lapsed"]}
        assert "whsec_" in owner.post(url("add_webhook_channel"), form).text
    listed = owner.get(url("channels")).text
    assert Channel.objects.get().address in listed
    assert "whsec_" not in listed
    assert SECRET_PATH not in listed


def test_rotating_the_server_keys(owner):
    form = hidden_fields(owner.get(url("rotate_server_keys"))) | {"reason": "Yearly"}
    owner.post(url("rotate_server_keys"), form)
    assert "has just rotated" in owner.post(url("rotate_server_keys"), form).text
    listed = owner.get(url("server_keys")).text
    assert [key.key.fingerprint in listed for key in ServerKey.objects.all()] == [True] * 6
    assert Event.objects.get(action="server.rotate_key").reason == "Yearly"
