import base64
import csv
import io
import json

import pytest
from fhir.resources.R4B.auditevent import AuditEvent

from registry.audit.filters import Filter
from registry.audit.formats import export_as
from registry.audit.tree import leaf_of_event
from registry.events.actions import Action
from registry.events.actors import Actor, Kind
from registry.events.origins import RequestOrigin
from registry.events.sentences import changes, sentence
from registry.models import Event
from registry.operations import devices
from tests.support.audit import add_events


def exported(actor, name, **terms):
    return b"".join(export_as(actor, name, Filter(**terms)))


def test_csv_is_marked_as_utf_8_and_no_cell_is_a_formula(operator, settings):
    settings.TIME_ZONE = "Asia/Tokyo"
    hostile = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "\r=1", "＝1", "x;=1", "x\n=1"]
    for text in [*hostile, 'Säle, "Ost"']:
        add_events(
            1, name=text, reason=text, actor=Actor(Kind.CLIENT, "", text, RequestOrigin("r"))
        )
    data = exported(operator, "csv", device="pump")
    assert data.startswith(b'\xef\xbb\xbf"event","time (Asia/Tokyo)"')
    assert data.endswith(b"\r\n")
    text = data.decode("utf-8-sig")
    rows = list(csv.DictReader(io.StringIO(text, newline="")))
    one_line = [" ".join(text.splitlines()) for text in hostile[::-1]]
    assert [row["reason"].replace("'", "") for row in rows] == ['Säle, "Ost"', *one_line]
    assert (int(rows[0]["time (Asia/Tokyo)"][11:13]) - int(rows[0]["utc"][11:13])) % 24 == 9
    for delimiter in ",;":
        for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter):
            assert not any(cell.lstrip().startswith(tuple("=+-@＝")) for cell in row), row


def test_json_lines_are_the_leaves_and_the_export_is_among_them(register, operator):
    register()
    lines = exported(operator, "jsonl").splitlines()
    assert lines == [leaf_of_event(event) for event in Event.objects.order_by("-time", "-id")]
    assert json.loads(lines[0])["details"] == {"format": "jsonl", "filter": {}}


@pytest.mark.once
def test_every_action_is_a_valid_fhir_audit_event(enrol, operator):
    enrol().token()
    nobody = Actor(Kind.ANONYMOUS, "", "", RequestOrigin("r", "2001:db8::1"))
    for action in Action:
        add_events(1, "", action, actor=nobody, outcome="failure", reason="why")
    lines = exported(operator, "fhir").splitlines()
    # The library has R4 as R4B, which left AuditEvent as it was.
    resources = {int(r.id): r for r in map(AuditEvent.model_validate_json, lines)}
    assert len(resources) == Event.objects.count()
    # What the library does not check: required codes, and no empty values.
    assert {resource.action for resource in resources.values()} == set("CRUDE")
    assert {resource.outcome for resource in resources.values()} == {"0", "4", "8"}
    assert not any(blank in line for line in lines for blank in (b": null", b'""', b"{}", b"[]"))

    event = Event.objects.get(action=Action.CLIENT_REGISTER, outcome="success")
    resource = next(r for r in map(json.loads, lines) if r["id"] == str(event.pk))
    assert resource["agent"][0]["who"]["display"] == "factory"
    assert resource["entity"][0]["what"]["identifier"]["value"] == event.subject_id
    leaf = base64.b64decode(resource["entity"][0]["detail"][0]["valueBase64Binary"])
    assert leaf == leaf_of_event(event)


def test_sentences_say_who_did_what(enrol, operator):
    device = enrol("Pump {0}")
    device.token()
    devices.suspend(operator, device.id, "recall")
    add_events(1, str(device.id), Action.CLIENT_REENROLL, name="Pump", outcome="key_reused")
    events = list(Event.objects.filter(subject_id=device.id).order_by("id"))
    assert [sentence(event) for event in events] == [
        "factory registered Pump {0}.",
        "Pump {0} cycled its key.",
        "Pump {0} got a token.",
        f"{operator.name} (command line) suspended Pump {{0}}.",
        "Quath (test) tried to re-enrol Pump, and was refused: key reused.",
    ]
    assert changes(events[3]) == [("state", "active", "suspended")]


@pytest.mark.parametrize("details", ["not JSON", "[]", '{"counts":[1]}'])
def test_a_damaged_or_unknown_event_still_has_a_sentence(details):
    for action in ("token.count", "later.action"):
        assert action in sentence(Event(action=action, outcome="success", details=details))


def test_every_action_has_its_own_words():
    details = {"counts": [], "code": "c", "scopes": [], "first_day": "", "last_day": ""}
    details["hour"] = details["minute"] = "2024-05-01T12:00:00+00:00"
    for action in Action:
        event = Event(action=action.value, actor_id="a", details=json.dumps(details))
        assert action.value not in sentence(event)
