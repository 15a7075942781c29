"""Import paths that a release has documented, or has put into an installed command."""

from importlib import import_module

import pytest

pytestmark = pytest.mark.once
RELEASED = {
    "protocol.administrator.cli": "main",
    "protocol.auditor.cli": "main",
    "protocol.chains": "Link chain_document endorse parse_chain verify_chain",
    "protocol.client": "change_machine stamp_machine",
    "protocol.credentials": "Credential",
    "protocol.device": "Device DeviceError InsecureTransport NotEnrolled StorageError Unavailable",
    "protocol.device.admin_cli": "main",
    "protocol.device.audit_cli": "main",
    "protocol.device.auth": "HttpxAuth RequestsAuth",
    "protocol.device.device_cli": "main",
    "protocol.device.introspection": "Identity Introspector",
    "protocol.device.middleware": "AsgiMiddleware WsgiMiddleware",
    "protocol.errors": "Contended MachineMisuse Malformed NotAuthentic QuathError UnrelatedAnswer",
    "protocol.keys": "PrivateKey PublicKey Role",
    "protocol.machine": "Machine",
    "protocol.messages": "Cycle Deregister Reenroll Register Stamp parse_request",
    "protocol.permissions": "NO_PERMISSIONS permissions_for",
    "protocol.refusals": "Reason Refusal Refused",
    "protocol.server.check": "Status Verdict check_machine check_token",
    "protocol.server.exchange": "Answer answer_message server_machine",
    "protocol.server.memory": "MemoryStore",
    "protocol.server.records": "ClientRecord Origin Policy StampFacts State Taken TokenFacts",
    "protocol.server.store": "Commit FindToken Store TokenStore Work",
    "protocol.service.drf": "DeviceUser HasScopes QuathAuthentication",
    "protocol.service.introspection": "Identity Introspector Verified",
    "protocol.service.middleware": "AsgiMiddleware WsgiMiddleware",
    "protocol.signatures.answers": "sign_answer verify_answer",
    "protocol.signatures.digests": "BodyCheck content_digest",
    "protocol.signatures.requests": "Signing sign_request",
    "protocol.suites": "SUITES Suite suite_by_name",
    "protocol.tokens": "Token",
    "protocol.transparency.cosignatures": "Cosignature WitnessKey",
    "quath_site.cli": "main",
    "registry.drf": "DeviceUser HasScopes QuathAuthentication",
}


@pytest.mark.parametrize("module", RELEASED)
def test_every_released_name_imports(module):
    assert set(RELEASED[module].split()) <= set(vars(import_module(module)))
