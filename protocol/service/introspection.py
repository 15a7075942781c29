"""How a service asks the server about a token (RFC 7662). Nothing is cached."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from http.cookiejar import CookieJar, DefaultCookiePolicy
from typing import cast
from urllib.parse import urlsplit
from uuid import UUID

import httpx

from protocol.credentials import check_server_url
from protocol.errors import Malformed
from protocol.host.addresses import is_loopback
from protocol.host.errors import Unavailable
from protocol.host.timing import Deadline
from protocol.host.wire import read_body, require_tls, tls_context
from protocol.permissions import SCOPE
from protocol.tokens import Token

__all__ = ["Identity", "Introspector"]

MAX_ANSWER_SIZE = 256 * 1024


@dataclass(frozen=True, slots=True)
class Identity:
    """Whose token it is, and what it may do now."""

    device_id: UUID
    scopes: frozenset[str]
    #: Unix seconds, by the server's clock.
    expires_at: int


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
        self._url = f"{server_url.rstrip('/')}/api/v1/introspect"
        self._timeout = timeout
        self._client = httpx.Client(
            auth=(client_id, client_secret),
            headers={"Accept-Encoding": "identity"},
            cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),
            timeout=timeout,
            transport=transport,
            verify=True if transport else tls_context(),
            trust_env=not is_loopback(parts.hostname),
        )

    def check(self, token: str) -> Identity | None:
        """None if the token is not good. Raises `Unavailable` if the server did not say."""
        try:
            device_id = Token.from_text(token).client_id
        except Malformed:
            # It may be some other system's secret, which is none of the server's business.
            return None
        try:
            try:
                body = self._ask(token)
            except (httpx.RemoteProtocolError, httpx.ReadError, httpx.WriteError):
                # The server may close a kept connection just as it is used again.
                body = self._ask(token)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise Unavailable(f"no answer from {self._url}: {type(error).__name__}") from error
        return self._identity(body, device_id)

    def close(self) -> None:
        self._client.close()

    def _ask(self, token: str) -> bytes:
        deadline = Deadline(self._timeout)
        with self._client.stream("POST", self._url, data={"token": token}) as response:
            if (status := response.status_code) != 200:
                hint = ": check the service's ID and secret" if status == 401 else ""
                raise Unavailable(f"{self._url} answered {status}{hint}", status)
            return read_body(cast(Iterable[bytes], response.stream), MAX_ANSWER_SIZE, deadline)

    def _identity(self, body: bytes, device_id: UUID) -> Identity | None:
        try:
            document = json.loads(body)
        except (ValueError, RecursionError):
            document = None
        match document:
            case {"active": False}:
                return None
            case {"active": True, "sub": str(subject), "scope": str(scope), "exp": int(expires_at)}:
                scopes = frozenset(scope.split())
                if subject == str(device_id) and all(map(SCOPE.fullmatch, scopes)):
                    return Identity(device_id, scopes, expires_at)
        raise Unavailable(f"{self._url} did not answer about this token")
