"""Knowing when `require_signed` is safe."""

import io
import json
import threading
from datetime import timedelta

import pytest
import time_machine
from django.core.management import call_command
from django.db import connection, transaction
from django.utils import timezone

from registry.events.tallies import tallies
from registry.inventory import bearers
from registry.models import Client, Group, Service
from registry.operations import policy, services
from tests.support.messages import RawDevice
from tests.support.pages import Page, choose, submit

LIST = "/admin/registry/client/"


@pytest.fixture
def owner(signed_in):
    return signed_in("owner")


def checked(device_id, *outcomes, days_ago=0):
    with time_machine.travel(timezone.now() - timedelta(days=days_ago)):
        for outcome in outcomes:
            tallies.count_check(str(device_id), "gate", outcome)
        tallies.flush()


@pytest.fixture
def ward(api, register, introspect):
    """Of its five devices, Old and Stored send bearers."""
    signs, changed, stored, _ = (
        register(n).client_id for n in ("Signs", "Changed", "Stored", "New")
    )
    checked(stored, "active", days_ago=90)
    checked(changed, "active", days_ago=3)
    checked(changed, "signed:active")
    checked(signs, "signed:active", "signed:active", "revoked", "signed:replayed")
    assert introspect(RawDevice(api, register("Old")).cycle().token())["active"]
    tallies.flush()
    return Group.objects.get()


def test_a_group_s_page_shows_the_share_and_the_senders(owner, ward, monkeypatch):
    address = f"/admin/registry/group/{ward.id}/"
    response = owner.get(address)
    page = Page(response)
    assert "75% of checks were signed in the last day: 3 of 4." in page.text
    assert "No check is known of 1 device," in page.text
    [link] = [link for link in page.links if "bearers" in link]
    for found in (response.context["senders"].named, owner.get(link).context["cl"].result_list):
        assert [device.name for device in found] == ["Old", "Stored"]
    monkeypatch.setattr(bearers, "SAMPLE", 4)
    assert "in a sample of its devices" in Page(owner.get(address)).text


def test_turning_it_on_first_says_whom_it_cuts_off(owner, ward):
    output = io.StringIO()
    call_command("set_policy", "require_signed=yes", "--dry-run", stdout=output)
    told = json.loads(output.getvalue())
    assert [one["name"] for one in told["some_cut_off"]] == ["Old", "Stored"]
    assert (told["cut_off_at_once"], told["never_checked"]) == (2, 1)

    address = f"/admin/registry/group/{ward.id}/change/"
    fields = policy.texts_of(ward) | {"require_signed": "yes"}
    review = Page(submit(owner, address, **fields))
    assert "would cut off 2 devices" in review.text and "Stored" in review.text
    assert "can still sign until it expires" in review.text
    assert not Group.objects.get().require_signed
    owner.post(address, review.hidden | fields)
    assert Group.objects.get().require_signed


@pytest.mark.parametrize("way", ["edit", "one", "selection"])
def test_moving_a_sender_into_such_a_group_asks_first(owner, ward, way):
    strict = Group.objects.create(name="Strict", require_signed=True)

    def move(name, **fields):
        device = Client.objects.get(name=name)
        fields |= {"group": "Strict", "reason": "Why", "name": name}
        if way == "selection":
            return choose(owner, LIST, "move", [device.id], **fields)
        return submit(
            owner, f"{LIST}{device.id}/{'change' if way == 'edit' else 'move'}/", **fields
        )

    move("Signs")
    asked = Page(move("Old"))
    assert "still sends bearers: Old." in asked.text and "Go ahead anyway" in asked.text
    assert strict.clients.count() == 1
    move("Old", anyway="on")
    assert strict.clients.count() == 2


@pytest.mark.postgresql_only
def test_a_held_row_delays_no_count_and_is_noted_later(transactional_db, register):
    held, free = register("Held").client_id, register("Free").client_id

    def flush_elsewhere():
        checked(held, "active"), checked(free, "active")
        connection.close()

    with transaction.atomic():
        Client.objects.select_for_update().get(id=held)
        (thread := threading.Thread(target=flush_elsewhere)).start()
        thread.join(30)
        assert [one.name for one in Client.objects.filter(bearers.sending())] == ["Free"]
    tallies.flush()
    assert Client.objects.filter(bearers.sending()).count() == 2


def test_a_service_s_hosts(owner, operator):
    add = "/admin/registry/service/add/"
    assert "is not a host" in submit(owner, add, name="Readings", hosts="a.example/x").text
    submit(owner, add, name="Readings", hosts="B.example:443, a.example")
    service = Service.objects.get()
    assert service.hosts == "a.example b.example"

    address = f"/admin/registry/service/{service.id}/change/"
    form = Page(owner.get(address)).hidden
    services.set_hosts(operator, service, ["c.example"])
    owner.post(address, form | {"hosts": "a.example b.example"})
    assert "has just changed" in owner.post(address, form | {"hosts": "d.example"}).text
    assert Service.objects.get().hosts == "c.example"
    submit(owner, address, hosts="")
    assert Service.objects.get().hosts == ""
