import base64
import io
import zipfile
from dataclasses import replace
from uuid import uuid4

import pytest
from django.db import OperationalError

from protocol.credentials import Credential
from protocol.permissions import permissions_for
from protocol.refusals import Refused
from registry.bulk.lists import read_list
from registry.console.admins import actions
from registry.console.fleet.actions import ACTIONS
from registry.models import Client, Event, Group, Token
from registry.operations import batches, devices, enrolment, permissions
from tests.support.addresses import address_of
from tests.support.messages import RawDevice, stored_state
from tests.support.pages import Page, choose, submit

LIST = "/admin/registry/client/"


def one(device, name):
    return address_of("console:device_action", args=[device.id, name])


def many(name, query="all=1"):
    return f"{address_of('console:selection_action', args=[name])}?{query}"


def credentials_on(page):
    [link] = [anchor["href"] for anchor in page.all("a") if "download" in anchor]
    archive = zipfile.ZipFile(io.BytesIO(base64.b64decode(link.partition(",")[2])))
    texts = [archive.read(name).decode() for name in archive.namelist() if name.endswith(".txt")]
    return [Credential.from_text(text) for text in texts]


def names_of(**filters):
    return sorted(Client.objects.filter(**filters).values_list("name", flat=True))


@pytest.fixture(params=["one", "ticked", "matching", "released"])
def act(request, registrar):
    """Runs an action on a device by each of the routes, and checks its audit event."""

    def act(device, name, **fields):
        fields["reason"] = f"Why {name}"
        if request.param == "one":
            submit(registrar, one(device, name), **fields)
        elif request.param == "ticked":
            choose(registrar, LIST, name, [device.id], **fields)
        elif request.param == "matching":
            choose(registrar, f"{LIST}?q={device.id}", name, **fields)
        else:
            submit(registrar, many(name, f"device={device.id}"), **fields)
        event = Event.objects.get(reason=f"Why {name}")
        assert (event.actor_name, event.subject_id) == (
            registrar.administrator.name,
            str(device.id),
        )

    return act


def test_each_action_reaches_its_device_and_no_other(act, online, introspect):
    device, other = online(), online("Other")
    spared = other.token()

    for name in ("revoke", "suspend"):
        token = device.token()
        act(device, name)
        assert introspect(token) == {"active": False}
    with pytest.raises(Refused, match="SUSPENDED"):
        device.token()
    act(device, "resume")
    assert introspect(device.token())["active"]

    Client.objects.filter(id=device.id).update(clone_suspected_at=1.0)
    act(device, "clear-clone")
    act(device, "move", group=Group.objects.create(name="Theatres").name)
    assert (device.row.clone_suspected_at, device.row.group.name) == (None, "Theatres")

    act(device, "cycle", suite="ml-dsa-87")
    with pytest.raises(Refused) as refused:
        device.token()
    assert refused.value.refusal.wanted_suite.name == "ml-dsa-87"
    act(device, "deregister")
    with pytest.raises(Refused, match="DEREGISTERED"):
        device.token()
    assert introspect(spared)["active"]


def test_a_lapsed_key_is_let_back(act, online, introspect):
    device = online(days_ago=500)
    with pytest.raises(Refused, match="KEY_LAPSED"):
        device.cycle()
    act(device, "reprieve")
    assert introspect(device.cycle().token())["active"]


@pytest.mark.once
def test_nothing_happens_without_a_reason_or_the_role(registrar, signed_in, online):
    device, auditor = online(), signed_in("auditor")
    device.token()
    before = stored_state()
    for name in ACTIONS:
        for url in (one(device, name), many(name)):
            for reason, words in ((" ", "Give a reason"), ("a\u202eb", "control character")):
                assert words in Page(submit(registrar, url, reason=reason, group="default")).text
            assert auditor.post(url, {"reason": "Why"}).status_code == 403
    assert stored_state() == before


def test_one_token_is_revoked_and_only_through_its_own_device(registrar, online, introspect):
    device, other = online(), online("Other")
    first, second = device.token(), device.token()
    token_id = Token.objects.earliest("id").id
    for owner, active in ((other, True), (device, False)):
        submit(
            registrar, address_of("console:revoke_token", args=[owner.id, token_id]), reason="Seen"
        )
        assert introspect(first)["active"] is active
    assert introspect(second)["active"]


def test_editing(registrar, online):
    device, _ = online(serial="A"), online("Other", serial="B")
    url = address_of("console:edit_device", args=[device.id])
    fields = {"name": "Renamed", "group": "default", "location": "Ward 2", "reason": "Moved"}
    assert "already has the serial" in Page(submit(registrar, url, **fields, serial="B")).text
    submit(registrar, url, **fields, serial="C")
    assert (device.row.name, device.row.serial, device.row.location) == ("Renamed", "C", "Ward 2")


def test_an_owner_grants_a_code_to_one_device(signed_in, registrar, operator, online, introspect):
    device, owner = online(), signed_in("owner")
    permissions.define(operator, "vitals", ["vitals.write"])
    grant, withdraw = (
        address_of(f"console:{name}_device", args=[device.id])
        for name in ("grant_to", "withdraw_from")
    )
    assert registrar.post(grant, {"code": "vitals", "reason": "Trial"}).status_code == 403
    submit(owner, grant, code="vitals", reason="Trial")
    token = device.token(permissions_for("vitals"))
    assert introspect(token)["scope"] == "vitals.write"
    submit(owner, withdraw, code="vitals", reason="Trial over")
    assert not introspect(token).get("scope")


def test_a_long_selection_goes_in_steps_and_takes_in_no_newcomer(registrar, register, monkeypatch):
    monkeypatch.setattr(actions, "STEP_SECONDS", 0)
    for name in ("Pump 1", "Pump 2", "Pump 3", "Monitor"):
        register(name)
    url = many("suspend", "all=1&q=pump")
    response = submit(registrar, url, reason="Recall")
    assert "1 of 3 are done" in Page(response).text
    elsewhere = registrar.post(many("deregister"), Page(response).hidden)
    assert elsewhere.status_code == 400

    for _ in range(10):
        register("Pump, new")
    for _ in range(2):
        response = registrar.post(url, Page(response).hidden, follow=True)
    assert "3 devices: suspended" in Page(response).text
    assert names_of(state="suspended") == ["Pump 1", "Pump 2", "Pump 3"]


def test_a_selection_that_changed_is_shown_again(registrar, register):
    register("Pump 1")
    fields = Page(registrar.get(many("suspend"))).hidden | {"reason": "Recall"}
    register("Pump 2")
    page = Page(registrar.post(many("suspend"), fields))
    assert "have changed" in page.text
    assert "Suspend: 2 devices" in page.text
    assert names_of(state="suspended") == []


@pytest.mark.parametrize(
    "query",
    ["", "q=Pump", "all=1&group=999", "all=1&show=lost", "all=1&suite=x", "all=1&q=%00"],
)
def test_an_empty_or_wrong_selection_is_never_the_whole_fleet(registrar, register, query):
    register()
    assert "No device is selected" in Page(registrar.get(many("suspend", query), follow=True)).text


def test_one_failure_does_not_stop_the_rest(registrar, register):
    register("Weak"), register("Strong", "ml-dsa-87")
    text = Page(submit(registrar, many("cycle"), reason="Move", suite="ml-dsa-65")).text
    assert "1 device could not be changed. Strong uses ml-dsa-87" in text
    assert names_of(cycle_ordered=True) == ["Weak"]


def test_deregistering_several_needs_their_number(registrar, register):
    register(), register()
    submit(registrar, many("deregister"), reason="Sold", count="1")
    assert names_of(state="deregistered") == []
    submit(registrar, many("deregister"), reason="Sold", count="2")
    assert len(names_of(state="deregistered")) == 2


def test_reenrolling_several_hands_over_once(registrar, online, operator, api, monkeypatch):
    fleet = [online(f"Pump {number}") for number in range(3)]
    devices.deregister(operator, fleet[2].id, "")
    fields = Page(registrar.get(many("reenrol"))).hidden | {"reason": "Reimaged", "count": "3"}
    page = Page(registrar.post(many("reenrol"), fields))
    assert "Pump 2: Refused" in page.text
    assert "have changed" in Page(registrar.post(many("reenrol"), fields)).text

    back = [RawDevice(api, credential).cycle().id for credential in credentials_on(page)]
    assert back == [fleet[0].id, fleet[1].id]
    monkeypatch.setitem(ACTIONS, "reenrol", replace(ACTIONS["reenrol"], at_once=2))
    assert "At most 2" in Page(registrar.get(many("reenrol"), follow=True)).text


def test_a_fault_halfway_loses_no_credential(registrar, online, api, monkeypatch):
    fleet, reenroll = [online(f"Pump {number}") for number in range(3)], enrolment.reenroll

    def fail_at_the_second(actor, signer, device, *rest):
        if device.id == fleet[1].id:
            raise OperationalError("database is locked")
        return reenroll(actor, signer, device, *rest)

    monkeypatch.setattr(enrolment, "reenroll", fail_at_the_second)
    page = Page(submit(registrar, many("reenrol"), reason="Reimaged", count="3"))
    assert "Pump 1: The server failed" in page.text and "Pump 2: Not tried" in page.text
    assert names_of(reenrolments=1) == ["Pump 0"]
    assert [RawDevice(api, one).cycle().id for one in credentials_on(page)] == [fleet[0].id]


@pytest.mark.parametrize("joins", [False, True])
def test_deregistering_takes_in_no_device_that_comes_to_match(
    registrar, register, operator, monkeypatch, joins
):
    monkeypatch.setattr(actions, "STEP_SECONDS", 0)
    for name in ("Sold 1", "Sold 2", "Sold 3"):
        register(name)
    last = Client.objects.filter(id=Client.objects.order_by("id").last().id)
    devices.describe(operator, last.get().id, {"name": "Kept"}, "Not sold")
    url = many("deregister", "all=1&q=sold")
    response = submit(registrar, url, reason="Sold", count="2")
    if joins:
        devices.describe(operator, last.get().id, {"name": "Sold by mistake"}, "Sold")
    text = Page(registrar.post(url, Page(response).hidden, follow=True)).text
    assert ("the rest were left" in text) is joins
    assert len(names_of(state="deregistered")) == (1 if joins else 2)
    assert last.get().state == "active"


def test_a_selection_takes_in_no_import_that_is_saved_meanwhile(
    registrar, register, operator, signer, monkeypatch
):
    monkeypatch.setattr(actions, "STEP_SECONDS", 0)
    register("Pump 1"), register("Pump 2")
    url, steps = many("suspend"), []

    def begin(*_):
        steps.append(Page(submit(registrar, url, reason="Recall")).hidden)

    listed = read_list("a.csv", b"name,serial\n" + b"".join(b"Cot,C%d\n" % n for n in range(20)))
    batches.enrol(operator, signer, listed, begin)
    assert "2 devices: suspended" in registrar.post(url, steps[0], follow=True).text
    assert names_of(state="suspended") == ["Pump 1", "Pump 2"]


def test_wrong_addresses(registrar, online):
    device = online()
    for url, status in [
        (one(device, "explode"), 404),
        (address_of("console:device", args=[uuid4()]), 404),
        (many("suspend", "device=x"), 400),
        (f"{address_of('console:selection')}?action=../x", 404),
    ]:
        assert registrar.get(url).status_code == status
    huge = address_of("console:revoke_token", args=[device.id, 10**30])
    assert "nothing live" in Page(submit(registrar, huge, reason="Why")).text


def test_the_list_s_own_form_goes_in_steps_too(registrar, register, monkeypatch):
    monkeypatch.setattr(actions, "STEP_SECONDS", 0)
    for name in ("Pump 1", "Pump 2", "Monitor"):
        register(name)
    url = f"{LIST}?q=pump"
    first = Page(choose(registrar, url, "suspend", reason="Recall"))
    assert "1 of 2 are done" in first.text
    assert registrar.post(url, first.hidden | {"action": "deregister"}).status_code == 400
    assert registrar.post(LIST, first.hidden).status_code == 400
    assert "2 devices: suspended" in registrar.post(url, first.hidden, follow=True).text
    assert names_of(state="suspended") == ["Pump 1", "Pump 2"]


@pytest.mark.once
@pytest.mark.parametrize("under_way", [False, True])
@pytest.mark.parametrize("name", ["resume", "move"])
def test_a_selection_undoes_no_later_suspension_or_quarantine(
    registrar, register, operator, monkeypatch, name, under_way
):
    monkeypatch.setattr(actions, "STEP_SECONDS", 0)
    register("Pump 1"), register("Pump 2")
    last, quarantine = Client.objects.order_by("id").last(), Group.objects.create(name="Quarantine")
    url, typed = many(name), {"reason": "Routine", "group": "default"}
    form = Page(submit(registrar, url, **typed) if under_way else registrar.get(url)).hidden
    if name == "resume":
        devices.suspend(operator, last.id, "Stolen")
    else:
        devices.move(operator, last.id, "Stolen", quarantine)
    text = Page(registrar.post(url, form | typed, follow=True)).text
    assert ("the rest were left" if under_way else "have changed") in text
    assert not Event.objects.filter(reason="Routine").exists()


@pytest.mark.once
def test_a_move_goes_only_to_a_group_that_was_chosen(registrar, register):
    register()
    for url in (many("move"), one(Client.objects.get(), "move")):
        options = Page(registrar.get(url)).all("option")
        assert [option["value"] for option in options if "selected" in option] == [""]
