"""Whom a service lets in, whatever its framework."""

import json
import logging
from collections.abc import Callable, Iterable, Mapping
from http import HTTPStatus
from typing import Any, Generic, NamedTuple, TypeVar
from urllib.parse import quote

from protocol.authorization import bearer_token
from protocol.errors import Malformed
from protocol.host.errors import Unavailable
from protocol.service.introspection import Identity, Introspector, Verified, checked_scopes
from protocol.signatures.authorities import normal_authority
from protocol.signatures.fields import is_signed

App = TypeVar("App")
Headers = list[tuple[str, str]]
#: The scopes that every request needs, or a function from its method and path to them.
Required = Iterable[str] | Callable[[str, str], Iterable[str]]

IDENTITY_KEY = "quath.identity"
DEFAULT_MAX_BODY = 1024**3
_INVALID_TOKEN = 'Bearer error="invalid_token"'  # noqa: S105
_INVALID_SIGNATURE = 'Signature error="invalid_token"'

logger = logging.getLogger("quath.middleware")


class Denied(Exception):
    """An answer that the service gives in the application's place."""

    def __init__(self, status: HTTPStatus, detail: str, *headers: tuple[str, str]) -> None:
        super().__init__(detail)
        self.status = status
        self.body = json.dumps(
            {"title": status.phrase, "status": status.value, "detail": detail}
        ).encode()
        self.headers = [
            ("Content-Type", "application/problem+json"),
            ("Content-Length", str(len(self.body))),
            ("Cache-Control", "no-store"),
            *headers,
        ]


def unauthorized(detail: str, challenge: str = _INVALID_SIGNATURE) -> Denied:
    return Denied(HTTPStatus.UNAUTHORIZED, detail, ("WWW-Authenticate", challenge))


def unavailable(detail: str) -> Denied:
    return Denied(HTTPStatus.SERVICE_UNAVAILABLE, detail, ("Retry-After", "5"))


class Head(NamedTuple):
    """A request, less its body."""

    method: str
    #: The path and query, undecoded.
    target: Callable[[], str]
    #: From a lower-case name to its lines, joined with commas, or "".
    header: Callable[[str], str]

    @classmethod
    def of_environ(cls, environ: Mapping[str, Any], target: Callable[[], str]) -> "Head":
        def header(name: str) -> str:
            key = name.upper().replace("-", "_")
            return str(environ.get(key if key == "CONTENT_TYPE" else f"HTTP_{key}", ""))

        return cls(environ["REQUEST_METHOD"], target, header)


def wsgi_target(environ: Mapping[str, Any], decoded_path: bytes) -> str:
    raw: str | None = environ.get("RAW_URI") or environ.get("REQUEST_URI")
    return raw or f"{_respelled(decoded_path)}?{environ.get('QUERY_STRING', '')}"


def asgi_target(scope: Mapping[str, Any]) -> str:
    # Some servers leave the query on it.
    raw = (scope.get("raw_path") or b"").partition(b"?")[0].decode("latin-1")
    path = raw or _respelled(scope["path"].encode(errors="replace"))
    return f"{path}?{scope.get('query_string', b'').decode('latin-1')}"


def _respelled(decoded_path: bytes) -> str:
    """The one plain spelling of what the application sees. A signature over any other fails."""
    return quote(decoded_path, safe="/!$&'()*+,;=:@") or "/"


def bearer_challenge(head: Head) -> str:
    return "Bearer" if bearer_token(head.header("authorization")) is None else _INVALID_TOKEN


class Guard:
    def __init__(
        self,
        introspector: Introspector,
        authority: str | None = None,
        require_signed: bool = False,
        max_body: int = DEFAULT_MAX_BODY,
        log: logging.Logger = logger,
    ) -> None:
        if not isinstance(authority, str | None):
            raise TypeError("authority is one host, such as 'readings.example.org'")
        if require_signed and authority is None:
            raise ValueError("require_signed needs authority, the host that devices call")
        if type(max_body) is not int or max_body < 0:
            raise ValueError("max_body is a number of bytes")
        try:
            self._authority = None if authority is None else normal_authority(authority)
        except Malformed as error:
            raise ValueError(str(error)) from None
        self._introspector = introspector
        self._log = log
        self.require_signed = require_signed
        self.max_body = max_body

    def is_signed(self, head: Head) -> bool:
        return self._authority is not None and is_signed(
            head.header("signature-input"), head.header("signature")
        )

    def challenge(self, head: Head) -> str:
        if self.is_signed(head):
            return _INVALID_SIGNATURE
        return "Signature" if self.require_signed else bearer_challenge(head)

    def admit(self, head: Head) -> Identity | Verified:
        """A bearer's identity, or a signed request whose body is unchecked. Raises `Denied`."""
        try:
            if self._authority is not None and self.is_signed(head):
                return self._admit_signed(head, self._authority)
            return self._admit_bearer(head)
        except Unavailable as error:
            self._log.error("A token could not be checked: %s", error)
            raise unavailable("The token cannot be checked just now.") from None

    def _admit_signed(self, head: Head, authority: str) -> Verified:
        verified = self._introspector.verify(
            method=head.method,
            authority=authority,
            target=head.target(),
            signature_input=head.header("signature-input"),
            signature=head.header("signature"),
            content_digest=head.header("content-digest"),
            content_type=head.header("content-type"),
        )
        if verified is None:
            raise unauthorized(f"The signature is not good for this request to {authority}.")
        return verified

    def _admit_bearer(self, head: Head) -> Identity:
        token = bearer_token(head.header("authorization"))
        # Asked even if it cannot get in: Quath revokes a token that should not have been shown.
        identity = None if token is None else self._introspector.check(token)
        if self.require_signed:
            raise unauthorized("This service takes only signed requests.", self.challenge(head))
        if identity is None:
            detail = "There is no token." if token is None else "The token is not active."
            raise unauthorized(detail, self.challenge(head))
        return identity


class Middleware(Generic[App]):
    def __init__(
        self,
        app: App,
        introspector: Introspector,
        *,
        scopes: Required = (),
        public: Iterable[str] = (),
        authority: str | None = None,
        require_signed: bool = False,
        max_body: int = DEFAULT_MAX_BODY,
    ) -> None:
        """`public` lists the exact paths that need no token.

        `authority` is the host and port that devices call. Without it, no signature is read.
        """
        if isinstance(public, str):
            raise TypeError(f"public paths are a list, such as [{public!r}]")
        self._app = app
        self._guard = Guard(introspector, authority, require_signed, max_body)
        self._scopes = scopes if callable(scopes) else checked_scopes(scopes)
        self._public = frozenset(public)

    def _judge(self, head: Head, path: str) -> tuple[Identity | Verified, Denied | None]:
        """Who calls, and the refusal if they lack a scope. That one may have to be signed."""
        admitted, scopes = self._guard.admit(head), self._scopes
        required = checked_scopes(scopes(head.method.upper(), path)) if callable(scopes) else scopes
        if required <= identity_of(admitted).scopes:
            return admitted, None
        scheme = "Signature" if isinstance(admitted, Verified) else "Bearer"
        challenge = f'{scheme} error="insufficient_scope", scope="{" ".join(sorted(required))}"'
        detail = "The token lacks a scope that this request needs."
        return admitted, Denied(HTTPStatus.FORBIDDEN, detail, ("WWW-Authenticate", challenge))


def identity_of(admitted: Identity | Verified) -> Identity:
    return admitted.identity if isinstance(admitted, Verified) else admitted


def gate_headers(identity: Identity) -> tuple[str, str]:
    """The values of Quath-Device-Id and Quath-Scope."""
    return str(identity.device_id), " ".join(sorted(identity.scopes))
