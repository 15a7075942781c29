"""An event as a FHIR R4 AuditEvent."""

import base64
from datetime import UTC
from typing import Any

from django.conf import settings

from registry.audit.tree import leaf_of_event
from registry.events.actions import Action
from registry.events.actors import Kind
from registry.events.sentences import sentence
from registry.events.writing import GOOD_OUTCOMES
from registry.models import Event

_DICOM = "http://dicom.nema.org/resources/ontology/DCM"
_ACTION_SYSTEM = "urn:quath:audit-action"
_APPLICATION_ACTIVITY = ("110100", "Application Activity")
_AUDIT_LOG_USED = ("110101", "Audit Log Used")
_SECURITY_ALERT = ("110113", "Security Alert")
_AUTHENTICATION = ("110114", "User Authentication")

# DICOM files changes to security settings, which all the other actions are, under Security Alert.
_TYPES: dict[str, tuple[str, str]] = {
    Action.SERVER_START: _APPLICATION_ACTIVITY,
    Action.SERVER_STOP: _APPLICATION_ACTIVITY,
    Action.AUDIT_READ: _AUDIT_LOG_USED,
    Action.AUDIT_EXPORT: _AUDIT_LOG_USED,
    Action.AUDIT_SIGN_OFF: _AUDIT_LOG_USED,
    Action.AUDIT_ARCHIVE: _AUDIT_LOG_USED,
    Action.CLIENT_EXPORT: ("110106", "Export"),
    Action.CLIENT_IMPORT: ("110107", "Import"),
    Action.CLIENT_STAMP: _AUTHENTICATION,
    Action.CLIENT_COUNT_REFUSALS: _AUTHENTICATION,
    Action.TOKEN_CHECK: _AUTHENTICATION,
    Action.TOKEN_COUNT: _AUTHENTICATION,
    Action.ADMINISTRATOR_GIVE_PASSWORD: _AUTHENTICATION,
    Action.ADMINISTRATOR_SIGN_IN: _AUTHENTICATION,
    Action.ADMINISTRATOR_SIGN_OUT: _AUTHENTICATION,
}
_VERBS = {
    "C": "add create_key import invite register",
    "R": "export read",
    "D": "cancel_invitation deregister remove",
    "E": "alarm back_up check count count_refusals count_rejections "
    "sign_in sign_off sign_out stamp start stop",
}
_ACTION_CODES = {verb: code for code, verbs in _VERBS.items() for verb in verbs.split()}
_REFERENCE_TYPES: dict[str, str] = {Kind.CLIENT: "Device", Kind.ADMINISTRATOR: "Practitioner"}
_IP_ADDRESS = "2"


def audit_event(event: Event) -> dict[str, Any]:
    code, display = _TYPES.get(event.action, _SECURITY_ALERT)
    if event.outcome in GOOD_OUTCOMES:
        outcome = "0"
    else:
        outcome = "8" if event.action == Action.AUDIT_ALARM else "4"
    agent = {
        "who": _reference(event.actor_kind, event.actor_id, event.actor_name),
        "requestor": True,
        "network": {"address": event.source, "type": _IP_ADDRESS} if event.source else None,
    }
    entity = {
        "what": _reference(event.subject_kind, event.subject_id, event.subject_name),
        # The sealed bytes, so that nothing is lost in translation.
        "detail": [
            {"type": "leaf", "valueBase64Binary": base64.b64encode(leaf_of_event(event)).decode()}
        ],
    }
    return _without_blanks(
        resourceType="AuditEvent",
        id=str(event.pk),
        type={"system": _DICOM, "code": code, "display": display},
        subtype=[{"system": _ACTION_SYSTEM, "code": event.action}],
        action=_ACTION_CODES.get(event.action.partition(".")[2], "U"),
        recorded=event.time.astimezone(UTC).isoformat(),
        outcome=outcome,
        outcomeDesc=sentence(event),
        purposeOfEvent=[{"text": event.reason}] if event.reason.strip() else None,
        agent=[_without_blanks(**agent)],
        source={"site": settings.QUATH_URL, "observer": {"display": "Quath"}},
        entity=[entity],
    )


def _reference(kind: str, identifier: str, name: str) -> dict[str, Any]:
    return _without_blanks(
        type=_REFERENCE_TYPES.get(kind),
        identifier={"system": f"urn:quath:{kind}", "value": identifier} if identifier else None,
        display=name.strip() or kind,
    )


def _without_blanks(**members: object) -> dict[str, Any]:
    """FHIR forbids nulls and empty strings."""
    return {name: value for name, value in members.items() if value not in (None, "")}
