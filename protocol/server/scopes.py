"""The permission modes: one rule for stamping a token and for checking it."""

from uuid import UUID

from protocol.permissions import CUSTOM_MODES, MODE_CODE, MODE_OFF
from protocol.server.records import Scopes
from protocol.server.store import ResolveScopes, Steps


def scopes_of(
    client_id: UUID, permissions: bytes, code_scopes: Scopes | None
) -> Steps[Scopes | None]:
    """What the token's permission field grants now, or None if it is denied."""
    mode = permissions[0]
    if mode == MODE_OFF:
        return ()
    if mode == MODE_CODE:
        return code_scopes
    if mode in CUSTOM_MODES:
        return (yield from ResolveScopes(client_id, permissions))
    return None
