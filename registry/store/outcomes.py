"""What the audit trail says about each message."""

from protocol.encoding import to_base64url
from protocol.keys import PublicKey
from protocol.messages import KeyRequest, Kind, Request, Stamp
from protocol.permissions import MODE_CODE, code_in
from protocol.server.records import ClientRecord, Scopes
from protocol.server.store import Commit
from registry.events.actions import Action

ACTIONS = {
    Kind.REGISTER: Action.CLIENT_REGISTER,
    Kind.CYCLE: Action.CLIENT_CYCLE,
    Kind.STAMP: Action.CLIENT_STAMP,
    Kind.DEREGISTER: Action.CLIENT_DEREGISTER,
    Kind.REENROLL: Action.CLIENT_REENROLL,
}


def request_details(request: Request) -> dict[str, object]:
    details: dict[str, object] = {"suite": request.suite.name}
    if isinstance(request, Stamp):
        permissions = request.preview.permissions
        # As text, since a refused time can be too large for a JSON reader's numbers.
        details["protocol_time"] = str(request.preview.protocol_time)
        if permissions[0]:
            code = code_in(permissions) if permissions[0] == MODE_CODE else None
            details["permission"] = code if code and code.isprintable() else permissions.hex()
    elif isinstance(request, KeyRequest):
        details["fingerprint"] = request.public_key.fingerprint.hex()
    return details


def commit_details(work: Commit, code_scopes: Scopes | None = None) -> dict[str, object]:
    details = request_details(work.request)
    if work.token:
        details["expires_at"] = int(work.token.expires_at)
        if code_scopes:
            details["scopes"] = code_scopes
    elif not isinstance(work.request, Stamp):
        details["before"] = _summary(work.before) if work.before else None
        details["after"] = _summary(work.after)
    if work.administrator:
        details["evidence"] = _evidence(work.request, work.administrator)
    return details


def _summary(client: ClientRecord) -> dict[str, str]:
    key = client.key
    return {"state": client.state, "suite": key.suite.name, "fingerprint": key.fingerprint.hex()}


def _evidence(request: Request, administrator: PublicKey) -> dict[str, str]:
    """Enough to verify, with nothing else at hand, that this key asked for the change."""
    return {
        "message": to_base64url(bytes(request)),
        "administrator_suite": administrator.suite.name,
        "administrator_key": to_base64url(administrator.raw),
    }
