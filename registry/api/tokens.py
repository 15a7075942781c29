"""`introspect`, `gate` and `revoke`, with no framework, which would cost more than a check."""

import binascii
import re
from json.encoder import encode_basestring_ascii
from urllib.parse import unquote, unquote_plus

from protocol.authorization import bearer_token, credentials_in
from protocol.permissions import SCOPE
from registry.api.replies import (
    NO_STORE,
    Environ,
    Reply,
    json_reply,
    not_allowed,
    problem,
    too_large,
)
from registry.events.origins import origin_of
from registry.operations import tokens

GATE_PREFIX = "/api/v1/gate/"
MAX_FORM_SIZE = 16 * 1024

Form = dict[str, list[str]]

_INACTIVE = json_reply(200, {"active": False})
_NO_TOKEN = json_reply(
    400, {"error": "invalid_request", "error_description": "Send one form field named token."}
)
_BAD_SERVICE = json_reply(
    401, {"error": "invalid_client"}, [("WWW-Authenticate", 'Basic realm="quath"')]
)
# Some servers also end a segment at a backslash or a semicolon.
_DOT_SEGMENT = re.compile(r"(^|[/\\])\.\.?($|[/\\;])")


async def introspect(environ: Environ, body: bytes) -> Reply:
    """RFC 7662."""
    if refusal := _unfit_for_a_form(environ, body):
        return refusal
    form = _form(body)
    texts = form.get("token", ())
    text = texts[0] if len(texts) == 1 else ""
    verdict = await tokens.introspect(
        text, *_service_credentials(environ, form), origin_of(environ)
    )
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


async def gate(environ: Environ, body: bytes) -> Reply:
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
    verdict, allowed = await tokens.pass_gate(text, required, origin_of(environ))
    if allowed:
        device, scope = str(verdict.client_id), " ".join(verdict.scopes)
        return Reply(200, [("Quath-Device-Id", device), ("Quath-Scope", scope), NO_STORE])
    if not verdict.active:
        return problem(401, "The token is not valid.", _challenge(', error="invalid_token"'))
    challenge = _challenge(f', error="insufficient_scope", scope="{" ".join(required)}"')
    return problem(403, "The token lacks a required scope.", challenge)


def revoke(environ: Environ, body: bytes) -> Reply:
    """RFC 7009. The answer does not tell whether the token was known."""
    if refusal := _unfit_for_a_form(environ, body):
        return refusal
    # 200 cannot say that a token was pasted with its line end or its scheme, so those count too.
    texts = [text.strip() for text in _form(body).get("token", ())]
    if not any(texts):
        return _NO_TOKEN
    for text in texts:
        tokens.revoke_as_holder(bearer_token(text) or text, origin_of(environ))
    return Reply(200, [NO_STORE])


def _unfit_for_a_form(environ: Environ, body: bytes) -> Reply | None:
    if environ["REQUEST_METHOD"] != "POST":
        return not_allowed("POST")
    return too_large(MAX_FORM_SIZE) if len(body) > MAX_FORM_SIZE else None


def _form(body: bytes) -> Form:
    """As `parse_qs`, in a fifth of its time."""
    form: Form = {}
    for field in body.decode("latin-1").split("&"):
        name, _, value = field.partition("=")
        form.setdefault(unquote_plus(name), []).append(unquote_plus(value))
    return form


def _service_credentials(environ: Environ, form: Form) -> tuple[str, str]:
    """By HTTP Basic, or else in the form (RFC 6749, section 2.3.1)."""
    encoded = credentials_in(environ.get("HTTP_AUTHORIZATION", ""), "basic")
    if encoded is None:
        return form.get("client_id", [""])[0], form.get("client_secret", [""])[0]
    try:
        pair = binascii.a2b_base64(encoded, strict_mode=True).decode()
    except ValueError:
        return "", ""
    service_id, _, secret = pair.partition(":")
    return unquote_plus(service_id), unquote_plus(secret)


def _challenge(parameters: str = "") -> tuple[str, str]:
    return "WWW-Authenticate", f'Bearer realm="quath"{parameters}'
