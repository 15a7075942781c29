"""How a service asks the server about a token (RFC 7662) or a signature. Nothing is cached."""

import base64
import json
import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlencode, urlsplit
from uuid import UUID

import httpx

from protocol.credentials import check_server_url
from protocol.encoding import from_base64url
from protocol.errors import Malformed
from protocol.host.errors import Dropped
from protocol.host.line import Reply
from protocol.host.timing import Deadline
from protocol.host.wire import Wire, require_tls
from protocol.permissions import SCOPE
from protocol.signatures.authorities import normal_authority
from protocol.signatures.keys import KEY_SIZE
from protocol.signatures.requests import SignedRequest
from protocol.tokens import Token

__all__ = ["Identity", "Introspector", "Verified"]

MAX_ANSWER_SIZE = 256 * 1024
_KEPT_CONNECTIONS = 40
_MEANINGS = {
    401: "check the service's ID and secret",
    404: "it is not a Quath server, or is too old for signed requests",
    429: "one device signs too many requests, or too many from this address have failed",
}

logger = logging.getLogger("quath.introspection")


@dataclass(frozen=True, slots=True)
class Identity:
    """Whose token it is, and what it may do now."""

    device_id: UUID
    scopes: frozenset[str]
    #: Unix seconds, by the server's clock.
    expires_at: int


@dataclass(frozen=True, slots=True)
class Verified:
    """A signed request that was good, and is now spent. Its body has not been checked."""

    identity: Identity
    #: What to sign the answer with, if the request asked for that.
    answer_key: bytes | None = field(repr=False)


def checked_scopes(scopes: Iterable[str]) -> frozenset[str]:
    """Scopes that a service requires. One string would otherwise pass for its letters."""
    if isinstance(scopes, str):
        raise TypeError(f"scopes are a list, such as [{scopes!r}]")
    required = frozenset(scopes)
    if wrong := [scope for scope in required if not SCOPE.fullmatch(scope)]:
        raise ValueError(f"{wrong[0]!r} is not a scope: it must match {SCOPE.pattern}")
    return required


class Introspector:
    """Holds a service's credentials, from `quath add_service`. Threads may share it."""

    def __init__(
        self,
        server_url: str,
        client_id: str,
        client_secret: str,
        *,
        timeout: float = 5.0,
        allow_http: bool = False,
        transport: httpx.BaseTransport | None = None,
    ) -> None:
        check_server_url(server_url)
        parts = urlsplit(server_url)
        if not allow_http:
            require_tls(parts.scheme, parts.hostname)
        self._api = f"{server_url.rstrip('/')}/api/v1"
        self._timeout = timeout
        self._wire = Wire(transport, kept=_KEPT_CONNECTIONS, max_silence=timeout)
        self._transport = transport
        credentials = base64.b64encode(f"{client_id}:{client_secret}".encode()).decode()
        self._headers = {
            "Authorization": f"Basic {credentials}",
            "Content-Type": "application/x-www-form-urlencoded",
        }

    def check(self, token: str) -> Identity | None:
        """None if the token is not good. Raises `Unavailable` if the server did not say."""
        try:
            device_id = Token.from_text(token).client_id
        except Malformed:
            # It may be some other system's secret, which is none of the server's business.
            return None
        reply = self._ask("introspect", {"token": token}, repeatable=True)
        match document := _document(reply):
            case {"active": False}:
                return None
        if (identity := _identity(document)) and identity.device_id == device_id:
            return identity
        raise reply.failure(reply.url, "the answer is not about this token")

    def verify(
        self,
        *,
        method: str,
        authority: str,
        target: str,
        signature_input: str | None,
        signature: str | None,
        content_digest: str | None,
        content_type: str | None = None,
    ) -> Verified | None:
        """As `check`, for a signed request. The caller must compare the body with its digest.

        `authority` is the service's own, never a header. `target` is path and query, undecoded.
        """
        form: dict[str, Any] = {
            "method": method,
            "authority": normal_authority(authority),
            "target": target,
            "signature_input": signature_input,
            "signature": signature,
            "content_digest": content_digest,
        }
        try:
            request = SignedRequest.parse(**form, content_type=content_type)
        except Malformed as error:
            logger.info("A signed request is malformed: %s", error)
            return None
        if request.covers_content_type:
            form["content_type"] = content_type
        reply = self._ask("verify", form, repeatable=False)
        document = _document(reply)
        match document, _identity(document):
            case {"active": False}, _:
                return None
            case {"token_type": "Signature"}, Identity() as identity if not request.mutual:
                return Verified(identity, None)
            case {"token_type": "Signature", "answer_key": str(text)}, Identity() as identity:
                with suppress(Malformed):
                    if len(key := from_base64url(text)) == KEY_SIZE:
                        return Verified(identity, key)
        raise reply.failure(reply.url, "the answer is not about this request")

    def close(self) -> None:
        self._wire.close()
        if self._transport:
            self._transport.close()

    def _ask(self, route: str, form: dict[str, str], *, repeatable: bool) -> Reply:
        url, deadline = f"{self._api}/{route}", Deadline(self._timeout)
        question = url, urlencode(form).encode(), MAX_ANSWER_SIZE, deadline, self._headers
        try:
            reply = self._wire.request(*question)
        except Dropped as dropped:
            # A signature that did arrive would be taken for a replay the second time.
            if not (repeatable or dropped.kept):
                raise
            reply = self._wire.request(*question)
        if reply.status != 200:
            raise reply.failure(url, _MEANINGS.get(reply.status))
        return reply


def _document(reply: Reply) -> object:
    try:
        return json.loads(reply.body)
    except (ValueError, RecursionError):
        return None


def _identity(document: object) -> Identity | None:
    match document:
        case {"active": True, "sub": str(subject), "scope": str(scope), "exp": int(expires_at)}:
            scopes = frozenset(scope.split())
            with suppress(ValueError):
                if all(map(SCOPE.fullmatch, scopes)):
                    return Identity(UUID(subject), scopes, expires_at)
    return None
