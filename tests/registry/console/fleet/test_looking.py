"""The dashboard, the list and a device's page."""

from datetime import timedelta

import pytest
import time_machine
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from protocol.permissions import permissions_for
from protocol.refusals import Reason, Refused
from protocol.suites import SUITES
from registry.audit import sealer
from registry.console.fleet.actions import ACTIONS
from registry.console.fleet.admin import DeviceAdmin
from registry.console.fleet.advice import REFUSALS
from registry.events.tallies import tallies
from registry.inventory.conditions import CONDITIONS
from registry.lifecycle import heartbeats
from registry.models import Client, Group
from registry.models.notices import Channel
from registry.models.restores import Hold
from registry.operations import channels, devices, permissions
from tests.support.addresses import address_of
from tests.support.pages import Page, submit

HOME, LIST = "/admin/", "/admin/registry/client/"


def listed(client, **query):
    return [row.name for row in client.get(LIST, query, follow=True).context["cl"].result_list]


def page_of(client, device):
    return Page(client.get(address_of("console:device", args=[device.id])))


def ask_for(device, code):
    with pytest.raises(Refused, match="PERMISSION_DENIED"):
        device.token(permissions_for(code))


@pytest.fixture
def fleet(online, register, operator, settings):
    """One device for each condition, and named after it."""
    Group.objects.update(silent_after=None)
    Group.objects.create(name="Watched")
    online("active").token()
    register("unclaimed")
    online("due", days_ago=80), online("expired", days_ago=100), online("lapsed", days_ago=500)
    online("lapsing", days_ago=445)
    online("silent", days_ago=8, group="Watched")
    devices.suspend(operator, online("suspended").id, "")
    devices.deregister(operator, online("deregistered").id, "")
    devices.order_cycle(operator, online("ordered").id, "")
    ask_for(online("refused"), "vitals")
    Client.objects.filter(id=online("clone").id).update(clone_suspected_at=timezone.now())
    Hold.objects.create(client=online("restored").row, restored_at=timezone.now(), mark=0)
    restored_at = timezone.now()
    Hold.objects.create(client=online("caught-up").row, restored_at=restored_at, mark=0)
    Client.objects.filter(id=online("looping").id).update(looping_at=timezone.now())
    Client.objects.filter(id=online("rolled-back").id).update(previous_key_used_at=timezone.now())
    stuck = online("stuck", days_ago=100)
    with pytest.raises(Refused, match="CYCLE_REQUIRED"):
        stuck.token()
    online("stranded", suite="ml-dsa-87")
    settings.QUATH_SUITES = (SUITES["ml-dsa-44"], SUITES["ml-dsa-65"])
    tallies.flush()


def test_the_dashboard_the_list_and_the_device_page_agree(fleet, registrar):
    response = registrar.get(HOME)
    active = ["active", "caught-up", "clone", "due", "looping", "ordered", "refused", "restored"]
    active += ["rolled-back", "silent", "stranded"]
    for key, condition in CONDITIONS.items():
        expected = {"active": active, "expired": ["expired", "lapsing", "stuck"]}.get(key, [key])
        assert listed(registrar, show=key) == expected
        assert response.context["counts"][key] == len(expected)
        words = "Nothing here stops" if key in ("active", "due") else f"{condition.label}. "
        assert words in page_of(registrar, Client.objects.get(name=key)).text
    assert "1 other has caught up." in Page(response).text
    attention = [condition for condition, *_ in response.context["attention"]]
    assert [one.key for one in attention] == [
        "clone", "restored", "stranded", "stuck", "rolled-back", "lapsed", "looping",
        "refused", "lapsing", "silent", "unclaimed",
    ]  # fmt: skip
    assert {f"{LIST}?show={one.key}" for one in attention} <= set(Page(response).links)
    assert {share.label: share.amount for share in response.context["suites"]} == {
        "ml-dsa-44": 16, "ml-dsa-65": 0, "ml-dsa-87": 1,
    }  # fmt: skip
    [keys] = response.context["expiring"].series
    assert (keys.total, keys.values[1]) == (11, 1)
    assert response.context["stamps"].series[0].total == 1
    assert [series.total for series in response.context["refusals"].series] == [1, 1]


def test_more_devices_cost_no_more_queries(registrar, online):
    def queries():
        with CaptureQueriesContext(connection) as captured:
            for url in (HOME, LIST, f"{LIST}?q=pump"):
                registrar.get(url)
        return sum(
            "django_session" not in q["sql"] and "SAVEPOINT" not in q["sql"] for q in captured
        )

    online()
    few = queries()
    for number in range(5):
        online(group=Group.objects.create(name=f"Group {number}").name)
    assert queries() == few


def test_an_empty_installation_shows_the_first_steps(registrar):
    page = Page(registrar.get(HOME))
    assert "Three steps" in page.text
    assert address_of("admin:registry_client_add") in page.links


def test_search(registrar, online):
    pump = online("Röntgen 100%", serial="000417", location="Ward 3")
    old = pump.key.public_key.fingerprint.hex()
    new = pump.cycle().key.public_key.fingerprint.hex()
    online("Monitor", serial="12E4", location="Ward 3")
    spaced = " ".join(new[at : at + 4] for at in range(0, 64, 4))
    by_id = str(pump.id), pump.id.hex.upper(), str(pump.id)[:8]
    for text in ("RÖNTGEN", "0417", " ward  röntgen ", "%", *by_id, old, new[:8], spaced):
        assert listed(registrar, q=text) == ["Röntgen 100%"], text
    for text in (
        "_",
        "rö.tgen",
        "ö(",
        "%000417",
        "0" * 64,
        "\0",
        "x" * 201,
        "'; --",
        "ward nowhere",
    ):
        assert listed(registrar, q=text) == [], text


def test_search_of_tags_makers_and_attributes(registrar, register):
    register("A", asset_tag="CE-17", attributes={"Owner": "Straße 5%", "Risk": "High"})
    register("B", manufacturer="Borel", attributes={"Risk": "high"})
    register("High chair")
    register("IŞIK", location="İzmir"), register("Işık")
    for text, names in {
        "ce-17": ["A"],
        "STRASSE": ["A"],
        "%": ["A"],
        "high": ["A", "B", "High chair"],
        "HIGH borel": ["B"],
        "high straße ce-": ["A"],
        "h i g 5": ["A"],
        "h i g r": ["A", "B", "High chair"],
        "Risk": [],
        "izmir": ["IŞIK"],
    }.items():
        assert listed(registrar, q=text) == names, text
    assert set(listed(registrar, q="ışık")) == {"IŞIK", "Işık"}


@pytest.mark.parametrize("attributes", [{}, {"Risk": "High"}])
def test_search_follows_an_edit(registrar, register, operator, attributes):
    pump = register("A pump", location="Theatre", attributes=attributes)
    register("Monitor", location="Store", attributes=attributes)
    devices.describe(operator, pump.client_id, {"name": "Pump", "location": "Store"}, "Moved")
    assert listed(registrar, q="theatre") == []
    assert listed(registrar, q=" ".join(["store", *attributes.values()])) == ["Monitor", "Pump"]


def test_sorting_and_paging(registrar, online, register, monkeypatch):
    monkeypatch.setattr(DeviceAdmin, "list_per_page", 2)
    online("B", days_ago=30, location="Ward 3"), online("A", days_ago=1, location="Ward 3")
    register("C", location="Ward 3")
    assert (listed(registrar), listed(registrar, page=2)) == (["A", "B"], ["C"])
    for number in (2, 9):
        found = registrar.get(LIST, {"q": "ward", "p": number}).context["cl"]
        assert (found.result_count, found.result_list[0].name) == (3, "C")
    assert listed(registrar, q="ward", show="") == ["A", "B"]
    assert listed(registrar, q="ward", show="unclaimed") == ["C"]
    assert listed(registrar, q="ward", order="-name") == ["C", "B"]
    assert listed(registrar, order="contact") == ["C", "B"]
    assert listed(registrar, order="-contact") == ["A", "B"]
    assert listed(registrar, order="expiry")[0] == "B"
    assert listed(registrar, order="registered_by__password", page="x") == ["A", "B"]


def test_a_refusal_is_explained_until_a_request_succeeds(registrar, online):
    device = online()
    ask_for(device, "vitals")
    assert "has not been granted. The code is vitals." in page_of(registrar, device).text
    device.token()
    text = page_of(registrar, device).text
    assert "Being refused" not in text
    assert "A later request succeeded" in text
    assert set(REFUSALS) == set(Reason)


def test_advice_ends_once_it_has_been_followed(registrar, online, operator):
    device = online()
    ask_for(device, "vitals")
    permissions.set_grant(operator, permissions.define(operator, "vitals", ["a"]), device.row, True)
    assert "An Owner can grant" not in page_of(registrar, device).text
    devices.suspend(operator, device.id, "")
    with pytest.raises(Refused, match="SUSPENDED"):
        device.token()
    assert "Resume it" in page_of(registrar, device).text
    devices.resume(operator, device.id, "")
    text = page_of(registrar, device).text
    assert "Resume it" not in text
    assert "has not tried since" in text


def test_a_device_that_does_not_obey_is_not_said_to_mend_itself(registrar, online, operator):
    device = online()
    devices.order_cycle(operator, device.id, "")
    with pytest.raises(Refused, match="CYCLE_REQUIRED"):
        device.token()
    text = page_of(registrar, device).text
    assert "make its key folder writable" in text
    assert "by itself" not in text
    device.cycle()
    assert "Nothing here stops" in page_of(registrar, device).text


def test_a_registrar_reads_no_audit_event_on_any_page(registrar, online, operator):
    device = online()
    devices.suspend(operator, device.id, "A private reason")
    seen, waiting = set(), {HOME}
    while waiting:
        seen.add(url := waiting.pop())
        response = registrar.get(url)
        assert response.status_code == 200, url
        if "text/html" in response["Content-Type"]:
            page = Page(response)
            assert "A private reason" not in page.text and "Timeline" not in page.text, url
            waiting |= {link for link in page.links if link.startswith("/")} - seen
    assert address_of("console:device", args=[device.id]) in seen


def test_stamps_do_not_push_changes_off_the_timeline(signed_in, online, operator):
    device = online()
    devices.suspend(operator, device.id, "Failed its flow test")
    devices.resume(operator, device.id, "Repaired")
    for _ in range(20):
        device.token()
    text = page_of(signed_in("auditor"), device).text
    assert "Failed its flow test" in text
    assert "The newest 10 of 20" in text
    assert device.key.public_key.fingerprint.hex() in text


@pytest.mark.parametrize("role", ["owner", "registrar", "auditor"])
@pytest.mark.once
def test_no_page_offers_a_link_that_the_role_cannot_open(signed_in, online, role):
    device, client = online(days_ago=500), signed_in(role)
    pages = [Page(client.get(HOME)), Page(client.get(LIST)), page_of(client, device)]
    links = {link for page in pages for link in page.links if link.startswith("/")}
    assert {link for link in links if client.get(link).status_code != 200} == set()
    assert (address_of("admin:registry_administrator_changelist") in links) is (role != "registrar")
    assert (address_of("admin:registry_client_add") in links) is (role != "auditor")


@pytest.mark.parametrize("job", [heartbeats.SWEEPS, heartbeats.SEALING])
@pytest.mark.once
def test_stopped_work_is_in_view(registrar, register, job):
    register()
    sealer.seal()
    for name in (heartbeats.SWEEPS, heartbeats.SEALING):
        heartbeats.beat(name)
    assert "stopped" not in Page(registrar.get(LIST)).text
    with time_machine.travel(timezone.now() - timedelta(minutes=5)):
        heartbeats.beat(job)
    for url in (HOME, LIST):
        text = Page(registrar.get(url)).text
        assert ("Sweeps have stopped" in text) is (job == heartbeats.SWEEPS)
        assert ("Sealing has stopped" in text) is (job == heartbeats.SEALING)


def test_times_are_in_the_named_zone(registrar, online, settings):
    settings.TIME_ZONE = "Asia/Kolkata"
    device = online()
    text, local = page_of(registrar, device).text, device.row.registered_at + timedelta(hours=5.5)
    assert "Times are in Asia/Kolkata (now UTC+05:30)" in text
    assert f"{local:%Y-%m-%d %H:%M} by factory" in text


@pytest.mark.once
def test_what_people_type_stays_text(signed_in, operator):
    text = """=HYPERLINK("x",'y') {} %s "><hostile onx=1></title><hostile>{{ 7|add:1 }}"""
    owner = signed_in("owner", unlocked=True)
    Group.objects.create(name=text)
    fields = dict.fromkeys(("name", "serial", "model", "location", "group"), text)
    responses = [submit(owner, address_of("console:register"), **fields, suite="ml-dsa-44")]
    device = Client.objects.get()
    permissions.set_grant(operator, permissions.define(operator, "<hostile>", ["a"]), device, True)
    urls = [LIST, f"{address_of('console:audit')}?device={device.id}"]
    for name in ("device", "edit_device", "grant_to_device", "audit_timeline"):
        urls.append(address_of(f"console:{name}", args=[device.id]))
    for name in ACTIONS:
        urls.append(address_of("console:device_action", args=[device.id, name]))
        urls.append(f"{address_of('console:selection_action', args=[name])}?all=1")
    responses += [owner.get(url) for url in urls] + [owner.get(LIST, {"q": text})]
    responses.append(submit(owner, urls[6], reason=text))
    responses.append(submit(owner, urls[-3], reason=text))
    for response in responses:
        page = Page(response)
        assert text in page.text, response.request["PATH_INFO"]
        assert not [
            tag for tag, attributes in page.elements if tag == "hostile" or "onx" in attributes
        ]


def test_a_failing_notice_channel_needs_attention(signed_in, operator, register):
    register()
    owner, warning = signed_in("owner"), "Notices are not being delivered."
    channels.add_webhook(operator, "Pager", "https://pager.example.org/hook")
    assert warning not in owner.get("/admin/").text
    Channel.objects.update(failures=2)
    assert warning in owner.get("/admin/").text
