"""`introspect`, `gate` and `revoke`: plain WSGI, since a framework would cost more than a check."""

import binascii
import re
from json.encoder import encode_basestring_ascii
from typing import Any
from urllib.parse import unquote, unquote_plus

from protocol.authorization import bearer_token, credentials_in
from protocol.permissions import SCOPE
from registry.api.bodies import read_body
from registry.api.replies import NO_STORE, Reply, json_reply, not_allowed, problem, too_large
from registry.events.origins import origin_of
from registry.operations import tokens
from registry.store.sharing import Sharing

Environ = dict[str, Any]

INTROSPECT_PATH = "/api/v1/introspect"
REVOKE_PATH = "/api/v1/revoke"
GATE_PREFIX = "/api/v1/gate/"
MAX_FORM_SIZE = 16 * 1024

_INACTIVE = json_reply(200, {"active": False})
_NO_TOKEN = json_reply(
    400, {"error": "invalid_request", "error_description": "Send one form field named token."}
)
_BAD_SERVICE = json_reply(
    401, {"error": "invalid_client"}, [("WWW-Authenticate", 'Basic realm="quath"')]
)
# Some servers also end a segment at a backslash or a semicolon.
_DOT_SEGMENT = re.compile(r"(^|[/\\])\.\.?($|[/\\;])")


def is_check(path: str) -> bool:
    return path == INTROSPECT_PATH or path.startswith(GATE_PREFIX)


def check_view(environ: Environ) -> tuple[str, Sharing[Reply]]:
    """The route's name and its view, for a path that `is_check`."""
    if environ["PATH_INFO"] == INTROSPECT_PATH:
        return "introspect", introspect(environ)
    return "gate", gate(environ)


def introspect(environ: Environ) -> Sharing[Reply]:
    """RFC 7662."""
    if environ["REQUEST_METHOD"] != "POST":
        return not_allowed("POST")
    if (body := read_body(environ, MAX_FORM_SIZE)) is None:
        return too_large(MAX_FORM_SIZE)
    texts = _token_fields(body)
    text = texts[0] if len(texts) == 1 else ""
    verdict = yield from tokens.introspect(text, *_basic_credentials(environ), origin_of(environ))
    if verdict is None:
        return _BAD_SERVICE
    if len(texts) != 1:
        return _NO_TOKEN
    if not verdict.active:
        return _INACTIVE
    device = str(verdict.client_id)
    # Written out, as `json.dumps` of a dict would be a tenth of the whole check.
    claims = (
        f'{{"active": true, "sub": "{device}", "client_id": "{device}", '
        f'"scope": {encode_basestring_ascii(" ".join(verdict.scopes))}, '
        f'"iat": {int(verdict.issued_at)}, "exp": {int(verdict.expires_at)}, '
        '"token_type": "Bearer"}'
    )
    return Reply(200, _INACTIVE.headers, claims.encode())


def gate(environ: Environ) -> Sharing[Reply]:
    """For a proxy's authorisation subrequest. Errors are those of RFC 6750."""
    path = environ["PATH_INFO"][len(GATE_PREFIX) :]
    # Decoded once more, as a proxy on the way may do.
    if _DOT_SEGMENT.search(unquote(path)):
        return problem(400, "The path has a dot segment.")
    listed = path.partition("/")[0]
    required = [] if listed == "-" else listed.split(",")
    if not all(map(SCOPE.fullmatch, required)):
        return problem(400, "List the required scopes with commas between, or use - for none.")

    text = bearer_token(environ.get("HTTP_AUTHORIZATION", ""))
    if text is None:
        return problem(401, "A bearer token is required.", _challenge())
    verdict, allowed = yield from tokens.pass_gate(text, required, origin_of(environ))
    if allowed:
        device, scope = str(verdict.client_id), " ".join(verdict.scopes)
        return Reply(200, [("Quath-Device-Id", device), ("Quath-Scope", scope), NO_STORE])
    if not verdict.active:
        return problem(401, "The token is not valid.", _challenge(', error="invalid_token"'))
    challenge = _challenge(f', error="insufficient_scope", scope="{" ".join(required)}"')
    return problem(403, "The token lacks a required scope.", challenge)


def revoke(environ: Environ) -> Reply:
    """RFC 7009. The answer does not tell whether the token was known."""
    if environ["REQUEST_METHOD"] != "POST":
        return not_allowed("POST")
    if (body := read_body(environ, MAX_FORM_SIZE)) is None:
        return too_large(MAX_FORM_SIZE)
    for text in _token_fields(body)[:1]:
        tokens.revoke_as_holder(text, origin_of(environ))
    return Reply(200, [NO_STORE])


def _token_fields(form: bytes) -> list[str]:
    fields = form.decode("latin-1").split("&")
    return [unquote_plus(field[6:]) for field in fields if field.startswith("token=")]


def _basic_credentials(environ: Environ) -> tuple[str, str]:
    encoded = credentials_in(environ.get("HTTP_AUTHORIZATION", ""), "basic") or ""
    try:
        pair = binascii.a2b_base64(encoded, strict_mode=True).decode()
    except ValueError:
        return "", ""
    service_id, _, secret = pair.partition(":")
    return unquote_plus(service_id), unquote_plus(secret)


def _challenge(parameters: str = "") -> tuple[str, str]:
    return "WWW-Authenticate", f'Bearer realm="quath"{parameters}'
