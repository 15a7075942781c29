"""The gate, which decides a proxy's authorisation subrequest. Errors are those of RFC 6750."""

import re
from urllib.parse import unquote

from protocol.authorization import bearer_token
from protocol.errors import Malformed
from protocol.permissions import SCOPE
from protocol.signatures.authorities import normal_authority
from protocol.signatures.fields import is_signed
from protocol.signatures.requests import SignedRequest
from registry.api.replies import NO_STORE, Environ, Reply, problem
from registry.events.origins import origin_of
from registry.events.tallies import tallies
from registry.operations import tokens

GATE_PREFIX = "/api/v1/gate/"
_INVALID = ', error="invalid_token"'
# Some servers also end a segment at a backslash or a semicolon.
_DOT_SEGMENT = re.compile(r"(^|[/\\])\.\.?($|[/\\;])")


async def gate(environ: Environ, body: bytes) -> Reply:
    origin = origin_of(environ)
    try:
        authority, required = _terms(environ["PATH_INFO"][len(GATE_PREFIX) :])
    except Malformed as fault:
        return problem(400, str(fault))
    try:
        proof = _proof(environ, authority)
    except Malformed as fault:
        tallies.count_rejection(origin.source, tokens.GATE, "malformed")
        return problem(401, f"The signature cannot be checked: {fault}.", _challenge(_INVALID))
    if proof is None:
        wanted = "A signature or a bearer token" if authority else "A bearer token"
        return problem(401, f"{wanted} is required.", _challenge())
    verdict, allowed = await tokens.pass_gate(proof, required, origin)
    if allowed:
        device, scope = str(verdict.client_id), " ".join(verdict.scopes)
        return Reply(200, [("Quath-Device-Id", device), ("Quath-Scope", scope), NO_STORE])
    if not verdict.active:
        return problem(401, "The token is not valid.", _challenge(_INVALID))
    challenge = _challenge(f', error="insufficient_scope", scope="{" ".join(required)}"')
    return problem(403, "The token lacks a required scope.", challenge)


def _terms(path: str) -> tuple[str | None, list[str]]:
    """The authority, if the proxy names one, and the scopes that it requires."""
    # Decoded once more, as a proxy on the way may do.
    if _DOT_SEGMENT.search(unquote(path)):
        raise Malformed("The path has a dot segment.")
    listed, _, rest = path.partition("/")
    authority = None
    if listed.startswith("@"):
        authority, listed = normal_authority(listed[1:]), rest.partition("/")[0]
    required = [] if listed == "-" else listed.split(",")
    if not all(map(SCOPE.fullmatch, required)):
        raise Malformed("List the required scopes with commas between, or use - for none.")
    return authority, required


def _proof(environ: Environ, authority: str | None) -> SignedRequest | str | None:
    signature_input, signature = environ.get("HTTP_SIGNATURE_INPUT"), environ.get("HTTP_SIGNATURE")
    if authority is None or not is_signed(signature_input, signature):
        return bearer_token(environ.get("HTTP_AUTHORIZATION", ""))
    method, target = environ.get("HTTP_X_FORWARDED_METHOD"), environ.get("HTTP_X_FORWARDED_URI")
    if not (method and target):
        raise Malformed("the proxy must set X-Forwarded-Method and X-Forwarded-Uri")
    return SignedRequest.parse(
        method=method,
        authority=authority,
        target=target,
        signature_input=signature_input,
        signature=signature,
        content_digest=environ.get("HTTP_CONTENT_DIGEST"),
        content_type=environ.get("CONTENT_TYPE"),
    )


def _challenge(parameters: str = "") -> tuple[str, str]:
    return "WWW-Authenticate", f'Bearer realm="quath"{parameters}'
