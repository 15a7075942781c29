"""A search of runs finds what it found among rows, and opens few of them."""

from datetime import UTC, datetime, timedelta
from functools import partial
from uuid import UUID

import pytest
from django.urls import reverse

from registry.audit import filters
from registry.audit.filters import Filter, find_event
from registry.audit.runs.columns import Columns
from registry.audit.sealer import seal
from registry.audit.search import index, packed
from registry.audit.tree import leaf_of_event
from registry.events.actions import Action
from registry.models import Event, Secret
from registry.models.runs import Name, Posting
from tests.support.audit import add_events, add_routine, every_page, pack_all
from tests.support.messages import RawDevice

START = datetime(2024, 5, 1, tzinfo=UTC)
RARE = str(UUID(int=77))


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    monkeypatch.setattr(filters, "WINDOW", 15)
    monkeypatch.setattr(index, "SHELF", 4)
    monkeypatch.setattr(packed, "WINDOW", 5)


@pytest.fixture
def opened(monkeypatch):
    seen, start = [], Columns.__init__
    monkeypatch.setattr(Columns, "__init__", lambda *given: seen.append(start(*given)))
    return seen


def found(wanted):
    return list(map(leaf_of_event, wanted.page(200, seconds=60).events))


def test_each_word_finds_what_it_found_among_rows(register, monkeypatch):
    monkeypatch.setattr(filters, "WINDOW", 1000)
    monkeypatch.setattr(packed, "WINDOW", 100)
    add_routine(100, START, devices=40)
    add_events(1, RARE, Action.CLIENT_STAMP, START, name="Überwachung_7 100%", reason="Straße 12b")
    add_events(1, "edited", time=START, name="Lonely", details={"place": "Säle 9"})
    add_events(1, RARE, Action.TOKEN_COUNT, START, details={"n": 1234567890, "at": "1.20.3.40.5"})
    register("Registered", serial="SN_77")
    add_routine(20, START + timedelta(seconds=50))
    requests = [
        Event.objects.filter(action=one).first().request_id
        for one in ("client.stamp", "client.edit")
    ]
    present = [
        *("pump", "UMP 3", "pump 39 stamp", "überwachung", "ÜBERW", "g_7", "100%", "straße", "2b"),
        *("lonely", "säle", "sn_77", "gate", "gate-id", "counting", "edited", "MOVED", "::1", "."),
        *("0.0.0.4", "l_time 41", "dsa-44", "wrong_t", "en.che", "pump a e i m"),
        *("1234567890", "12345", "67890", "345678", "0.3.40.", "20.3.40.5", "10.0.0.17"),
        *(RARE, RARE.replace("-", "").upper(), str(UUID(int=5)), *requests),
    ]
    absent = ["nowhere", "pump nowhere", "gate-i", "10.0.0.251", requests[0][:20], "ü_x", "987654"]
    before = {text: found(Filter(text=text)) for text in present + absent}
    assert [text for text in before if not before[text]] == absent
    assert pack_all(30) == 110 and Posting.objects.exists()
    monkeypatch.setattr(packed, "_FEW_NAMES", 20)
    for text, leaves in before.items():
        assert found(Filter(text=text)) == leaves, text


def test_an_absent_word_takes_one_step_and_opens_no_run(installed, opened, monkeypatch):
    monkeypatch.setattr(packed, "WINDOW", 100)
    add_routine(300, datetime.now(UTC) - timedelta(hours=1))
    add_events(1, action=Action.CLIENT_STAMP, details={"expires_at": 1797851234})
    pack_all(100)
    add_events(3)
    opened.clear()
    for text in (
        "nowhere",
        "1-2345-6",
        "987654321",
        "10.9.0.4",
        "ab" * 12,
        str(UUID(int=2**127 - 9)),
    ):
        assert Filter(text=text).page(50, seconds=0) == ([], None)
    # Only events that keep their rows have this word.
    assert len(found(Filter(text="moved"))) == 30
    assert not opened


def test_a_row_that_arrives_with_an_old_time_is_found(installed):
    add_routine(40, START)
    pack_all(12)
    late = add_events(6, time=START - timedelta(days=1), reason="straggler")[::-1]
    for step in (lambda: None, seal, pack_all):
        step()
        assert [event.pk for event in every_page(Filter(text="straggler"))] == late


def test_a_timeline_opens_only_its_runs_whatever_befalls_the_index(installed, opened):
    ids = []
    for hour in range(4):
        add_routine(35, START + timedelta(hours=hour))
        ids += add_events(1, RARE, Action.CLIENT_STAMP, START + timedelta(hours=hour, minutes=1))
    pack_all(12)
    for harm in (
        lambda: None,
        lambda: Posting.objects.update(entries=b""),
        Posting.objects.all().delete,
    ):
        harm()
        opened.clear()
        assert [event.pk for event in Filter(device=RARE).page(9, seconds=60).events] == ids[::-1]
        assert len(opened) == 4


def test_packed_events_can_be_read_when_the_logs_key_is_gone(installed):
    add_routine(70, START)
    add_events(1, RARE, Action.CLIENT_STAMP, START, name="Straggler")
    pack_all(12)
    filters_ = Filter(), Filter(device=RARE), Filter(text="straggler")
    before = list(map(found, filters_))
    assert Posting.objects.exists() and all(before)
    assert Secret.objects.filter(name="audit-signing-key").delete()[0] == 1
    assert list(map(found, filters_)) == before


def test_the_console_shows_packed_events(signed_in, api, register):
    device = RawDevice(api, register("Pump")).cycle()
    device.token()
    stamp, browser = Event.objects.get(action=Action.CLIENT_STAMP), signed_in("owner")
    assert pack_all() == 1 and not Event.objects.filter(id=stamp.pk).exists()
    assert leaf_of_event(find_event(stamp.pk)) == leaf_of_event(stamp)
    address = f"/admin/audit/events/{stamp.pk}/"
    page = browser.get(address)
    assert page.context["line"] and "fault" not in page.context
    assert address in browser.get(reverse("console:audit_timeline", args=[device.id])).text
    assert page.context["row"].sentence in browser.get(f"/admin/registry/client/{device.id}/").text
    assert browser.get("/admin/audit/events/99999999/").status_code == 404


def test_a_word_is_looked_for_only_in_the_names_that_may_hold_it(installed, monkeypatch):
    monkeypatch.setattr(index, "SHELF", 1)
    for number in range(9):
        if number == 8:
            monkeypatch.setattr(index, "add_shelf", lambda: False)
        name, moment = f"{'abcdefghi'[number] * 3} monitor", START + timedelta(seconds=number)
        add_events(1, f"device-{number}", Action.CLIENT_STAMP, moment, name=name)
        pack_all(1)
    first = partial(index.first_name_that_may_hold, origin=index.log_name())
    unshelved = Name.objects.get(name="iii monitor").number
    assert [first([word]) for word in ("AAA", "hh", "iii", "nowhere")] == [0, 0, *[unshelved] * 2]
    for _ in range(2):
        words = ("aaa", "hhh", "iii", "monitor", "nowhere")
        assert [len(found(Filter(text=word))) for word in words] == [1, 1, 1, 9, 0]
        Posting.objects.filter(bucket=256).update(entries=b"99\nNOTHING")
