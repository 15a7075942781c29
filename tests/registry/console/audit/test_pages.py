import html
import json
import re
import time
from datetime import UTC, datetime, timedelta
from uuid import uuid4

import pytest
from django.db import DatabaseError
from django.urls import reverse
from django.utils import timezone

from protocol.refusals import Refused
from registry.audit.report import build
from registry.audit.reviews import Period, sign_off
from registry.audit.sealer import seal
from registry.errors import NotAllowed
from registry.events.actions import Action
from registry.events.actors import administrator_actor
from registry.models import Client, Event, Group, KeyPhase
from registry.operations import devices, permissions
from tests.support.audit import add_events, verify, without_triggers

TRAIL, REPORT, DOWNLOAD = (f"/admin/audit/{name}" for name in ("", "report/", "download/"))


@pytest.fixture
def auditor(signed_in):
    return signed_in("auditor")


def text(response):
    assert response.status_code == 200
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def sentences(response):
    return [row.sentence for row in response.context["rows"]]


def test_only_reviewers_get_in_and_each_reading_is_an_event(signed_in, auditor, register, client):
    event = f"{TRAIL}events/{Event.objects.earliest('id').pk}/"
    timeline = reverse("console:audit_timeline", args=[register().client_id])
    registrar = signed_in("registrar")
    for address in (TRAIL, event, timeline, REPORT, f"{TRAIL}seal/"):
        statuses = [browser.get(address).status_code for browser in (client, registrar, auditor)]
        assert statuses == [302, 403, 200]
    assert registrar.post(DOWNLOAD, {"format": "csv"}).status_code == 403
    readings = Event.objects.filter(action=Action.AUDIT_READ).order_by("id")
    pages = [json.loads(reading.details)["page"] for reading in readings]
    assert pages == ["events", "event", "timeline", "report"]
    assert {(r.actor_name, r.source) for r in readings} == {
        (auditor.administrator.name, "127.0.0.1")
    }


def test_nothing_changes_and_nothing_is_shown_without_its_event(
    auditor, register, operator, monkeypatch
):
    device = register().client_id

    def refuse(*arguments, **options):
        raise DatabaseError("disk full")

    monkeypatch.setattr(Event, "save", refuse)
    for attempt in (
        lambda: devices.suspend(operator, device, "recall"),
        lambda: auditor.get(TRAIL),
    ):
        with pytest.raises(DatabaseError):
            attempt()
    assert Client.objects.get().state == "active"


def test_a_device_is_found_by_name_serial_or_id(auditor, register):
    first = register("Pump 1", serial="SN-77").client_id
    register("Pump 12")
    for wanted in ("Pump 1", "sn-77", f" {first} "):
        assert sentences(auditor.get(TRAIL, {"device": wanted})) == ["factory registered Pump 1."]
    assert "Which device? Pump 1" in text(auditor.get(TRAIL, {"device": "pump"}))
    assert "No event matches" in text(auditor.get(TRAIL, {"device": uuid4()}))


def test_a_bad_filter_shows_its_cause_and_no_events(auditor):
    for query, cause in [
        ({"start": "01/02/2024"}, "not a date"),
        ({"start": "2024-02-02", "end": "2024-02-01"}, "before the start"),
        ({"device": "nothing"}, "No device is called that"),
        ({"action": "x"}, "Select a valid choice"),
        ({"q": "a\0"}, "Null characters"),
        ({"q": "a b c d e f g"}, "at most 6 words"),
    ]:
        response = auditor.get(TRAIL, query)
        assert cause in text(response)
        assert sentences(response) == []
    for older in ("x", "2024-01-01_x", "2024-01-01_" + "9" * 30):
        assert auditor.get(TRAIL, {"older": older}).status_code == 200
    assert auditor.get(f"{TRAIL}events/{'9' * 19}/").status_code == 404
    for first, last in [("2024-02-02", "2024-02-01"), ("0001-01-01", "9999-12-31"), ("x", "")]:
        assert "period" not in auditor.get(REPORT, {"first_day": first, "last_day": last}).context


def test_pages_follow_on_in_the_named_time_zone(auditor, settings):
    settings.TIME_ZONE = "Asia/Tokyo"
    ids = add_events(70, name="<b>Pump</b>", time=datetime(2024, 5, 1, 20, tzinfo=UTC))
    first = auditor.get(TRAIL, {"start": "2024-05-02", "end": "2024-05-02"})
    assert "Times are in Asia/Tokyo" in text(first)
    assert "2024-05-02 05:00:00" in text(first)
    assert "<b>" not in first.text
    second = auditor.get(TRAIL + html.unescape(re.search(r'href="([^"]*)">Older', first.text)[1]))
    assert [row.event.pk for r in (first, second) for row in r.context["rows"]] == ids[::-1]


def test_a_timeline_says_who_let_the_device_in_and_what_it_reaches(auditor, enrol, operator):
    code = permissions.define(operator, "vitals", ["vitals:write"])
    permissions.set_grant(operator, code, Group.objects.get(), True)
    (device := enrol("Monitor")).token("vitals")
    page = text(auditor.get(reverse("console:audit_timeline", args=[device.id])))
    for words in (
        "Registered by factory",
        "Group default vitals vitals:write",
        "granted vitals (vitals:write) to default.",
        "Monitor got a token for vitals:write.",
    ):
        assert words in page


def test_an_events_page_checks_it_against_the_seal(auditor, register):
    register()
    event = Event.objects.filter(action=Action.CLIENT_REGISTER)
    address = reverse("console:audit_event", args=[event.get().pk])
    assert "Not sealed yet" in text(auditor.get(address))
    seal()
    page = text(auditor.get(address))
    assert "inclusion proof verifies" in page
    assert "signature verifies" in page
    assert '"action":"client.register"' in page
    with without_triggers():
        event.update(actor_name="someone else", details="not JSON")
    assert "This event does not verify" in text(auditor.get(address))


def test_downloads_follow_the_filter(auditor, register, tmp_path, capsys):
    register("Other")
    address = f"{DOWNLOAD}?device={register().client_id}"
    files = {
        name: auditor.post(address, {"format": name}).getvalue()
        for name in ("checkpoint", "vkey", "csv", "jsonl", "fhir", "verifiable")
    }
    assert [len(files[name].splitlines()) for name in ("csv", "jsonl", "fhir")] == [2, 1, 1]
    (tmp_path / "trusted.vkey").write_bytes(files["vkey"])
    for name in ("checkpoint", "verifiable"):
        (tmp_path / name).write_bytes(files[name])
    assert verify(tmp_path / "verifiable", "--since", tmp_path / "checkpoint") == 0
    assert "PARTIAL EXPORT: 1 of" in capsys.readouterr().out
    assert auditor.post(f"{DOWNLOAD}?device=gone", {"format": "csv"}).status_code == 302


def test_the_report_counts_its_period_alone(auditor, enrol, register, operator):
    suspended, old, gone = enrol("A"), register("B").client_id, register("C").client_id
    devices.suspend(operator, suspended.id, "recall")
    devices.deregister(operator, gone, "sold")
    with pytest.raises(Refused):
        suspended.token()
    Client.objects.filter(id=old).update(key_installed_at=time.time() - 100 * 86_400, claimed=True)
    last_week = timezone.now() - timedelta(days=7)
    add_events(5, action=Action.CLIENT_REGISTER, time=last_week)
    add_events(2, action=Action.CLIENT_SUSPEND, time=last_week, outcome="failure")
    add_events(1, action=Action.SERVER_COUNT_REJECTIONS, outcome="failure")
    add_events(1, action=Action.TOKEN_CHECK, outcome="active")

    today = timezone.localdate()
    report = build(period := Period(today - timedelta(days=1), today))
    assert [(one.name, one.devices) for one in report.registrars] == [("factory", 3)]
    assert (report.keys[KeyPhase.FRESH], report.keys[KeyPhase.EXPIRED]) == (1, 1)
    assert report.exception_counts == {Action.CLIENT_SUSPEND: 1}
    assert report.refusals == [("suspended", 1)]
    page = text(auditor.get(REPORT, period._asdict()))
    assert "3 Devices registered 50% Keys within policy now 1 Exceptions 1 Refusals" in page
    assert f"{auditor.administrator.name} Auditor Active" in page


def test_only_an_auditor_signs_off_and_only_days_that_have_begun(auditor, signed_in, operator):
    address = f"{REPORT}?first_day=2024-05-01&last_day=2024-05-31"
    owner, tomorrow = signed_in("owner"), timezone.localdate() + timedelta(days=2)
    assert owner.post(address, {"finding": "fine"}).status_code == 403
    with pytest.raises(NotAllowed):
        actor = administrator_actor(owner.administrator, operator.origin)
        sign_off(actor, Period(tomorrow, tomorrow), "fine")
    assert "is required" in text(auditor.post(address, {"finding": " "}))
    future = f"{REPORT}?first_day=2024-05-01&last_day={tomorrow}"
    assert "ends in the future" in text(auditor.post(future, {"finding": "fine"}))

    page = text(auditor.post(address, {"finding": "No exceptions"}, follow=True))
    assert "signed off 2024-05-01 to 2024-05-31. Reason: No exceptions" in page
    details = json.loads(Event.objects.get(action=Action.AUDIT_SIGN_OFF).details)
    assert details["size"] == Event.objects.filter(leaf__isnull=False).count()
    assert "Nobody has signed off" in text(auditor.get(REPORT))


def test_an_alarm_is_in_view_and_stops_sign_off_and_proof(auditor):
    (last,) = add_events(1)
    seal()
    with without_triggers():
        Event.objects.filter(id=last).update(reason="edited")
    assert "during an alarm" in text(auditor.post(REPORT, {"finding": "fine"}))
    refused = auditor.post(DOWNLOAD, {"format": "verifiable"}, follow=True)
    assert f"What is wrong Event {last}," in text(refused)
    assert re.search(r'badge bad">Alarm<', auditor.get(TRAIL).text)


def test_a_serial_that_is_another_devices_id_does_not_take_over_its_timeline(auditor, register):
    pump = register("Pump")
    register("Impostor", serial=str(pump.client_id))
    shown = auditor.get(f"{TRAIL}devices/{pump.client_id}/").context["rows"]
    assert {row.event.subject_name for row in shown} == {"Pump"}
