import json

import pytest
from django.db import DatabaseError

from protocol.encoding import from_base64url
from protocol.messages import parse_request
from registry.models import Event, Key
from registry.operations import devices, services
from registry.operations.server_keys import rotate
from tests.support.messages import RawDevice, stored_state


def test_each_outcome_has_one_event_that_names_who_and_from_where(api, register):
    device = RawDevice(api, register("Pump 12"))
    device.send(device.stamp_request(0))
    response = device.cycle().send(device.stamp_request(0))
    events = list(Event.objects.filter(subject_id=str(device.id)).order_by("id"))
    assert [(event.action, event.outcome, event.actor_name) for event in events] == [
        ("client.register", "success", "factory"),
        ("client.stamp", "cycle_required", "Pump 12"),
        ("client.cycle", "success", "Pump 12"),
        ("client.stamp", "success", "Pump 12"),
    ]
    assert events[-1].source == "127.0.0.1"
    assert events[-1].request_id == response.headers["quath-request-id"]


def test_a_registration_keeps_the_signed_message(register, signer):
    credential = register()
    evidence = json.loads(Event.objects.get(action="client.register").details)["evidence"]
    request = parse_request(credential.private_key.suite, from_base64url(evidence["message"]))
    request.verify_approval(signer.key.public_key)
    assert request.client_id == credential.client_id


def test_past_keys_are_kept(raw_device):
    keys = Key.objects.filter(owner_id=raw_device.id).order_by("id")
    assert [(key.origin, key.retired_at is None) for key in keys] == [
        ("register", False),
        ("cycle", True),
    ]


def test_no_change_happens_without_its_event(break_audit_trail, operator, raw_device, register):
    before = stored_state()
    with break_audit_trail():
        assert raw_device.send(raw_device.stamp_request(0)).status_code == 503
        assert raw_device.send(raw_device.cycle_request()[0]).status_code == 503
        for operation in (
            register,
            lambda: devices.suspend(operator, raw_device.id, "lost"),
            lambda: rotate(operator),
            lambda: services.add(operator, "archive"),
        ):
            with pytest.raises(DatabaseError):
                operation()
    assert stored_state() == before
    assert raw_device.token()
