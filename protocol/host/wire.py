"""HTTP with a peer that may be hostile: each answer is bounded in size and in time."""

import os
import ssl
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from protocol.host.addresses import is_loopback
from protocol.host.causes import cause_of_error
from protocol.host.errors import Dropped, InsecureTransport, Unavailable
from protocol.host.line import Line, Reply
from protocol.host.proxies import proxy_for
from protocol.host.timing import Deadline

if TYPE_CHECKING:
    import httpx

MAX_SILENCE = 15.0
_HEADERS = {"Accept": "*/*", "Accept-Encoding": "identity", "User-Agent": "quath/1"}
# OpenSSL's X509_V_FLAG_NO_CHECK_TIME, which the ssl module does not name.
_IGNORE_CERTIFICATE_DATES = 0x200000


def require_tls(scheme: str, host: str | None) -> None:
    if scheme != "https" and not is_loopback(host):
        raise InsecureTransport(
            f"a token is not sent to {host} without TLS: use https, or pass allow_http=True"
        )


def tls_context(certificate_dates: bool = True) -> ssl.SSLContext:
    """Trusts `SSL_CERT_FILE` if it is set, else the system's authorities and certifi's."""
    import certifi

    context = ssl.create_default_context()
    if not os.environ.get("SSL_CERT_FILE"):
        context.load_verify_locations(certifi.where())
    if not certificate_dates:
        context.verify_flags |= _IGNORE_CERTIFICATE_DATES
    return context


class Wire:
    """No redirects, no cookies and no decompression. Threads may share it.

    With `kept` above 0, that many connections stay open, and every URL must be of one server.
    """

    def __init__(
        self,
        transport: "httpx.BaseTransport | None" = None,
        *,
        certificate_dates: bool = True,
        kept: int = 0,
        max_silence: float = MAX_SILENCE,
    ) -> None:
        self._transport = transport
        self._certificate_dates = certificate_dates
        self._kept = kept
        self._max_silence = max_silence
        self._tls: ssl.SSLContext | None = None
        self._idle: list[Line] = []

    def request(
        self,
        url: str,
        body: bytes | None,
        limit: int,
        deadline: Deadline,
        headers: Mapping[str, str] | None = None,
    ) -> Reply:
        """POST `body`, or GET if there is none."""
        # Imported late, since it is most of a command's start-up time.
        import httpx

        origin = urlsplit(url).netloc
        if (seconds := deadline.remaining) <= 0:
            raise Unavailable(f"{origin} did not answer in time")
        content_type = {} if body is None else {"Content-Type": "application/octet-stream"}
        line = None
        try:
            request = httpx.Request(
                "GET" if body is None else "POST",
                url,
                content=body,
                headers={**_HEADERS, **content_type, **(headers or {})},
                extensions={"timeout": httpx.Timeout(min(seconds, self._max_silence)).as_dict()},
            )
            line = self._line(url)
            reply = line.exchange(request, limit, deadline)
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            cause = cause_of_error(error, line.proxy if line else None)
            message = f"no answer from {origin}: {cause}"
            if isinstance(error, httpx.RemoteProtocolError | httpx.ReadError | httpx.WriteError):
                # The server that closed this connection has probably closed the others.
                self.close()
                raise Dropped(message, kept=bool(line and line.used)) from error
            raise Unavailable(message) from error
        if len(self._idle) < self._kept and reply.headers.get("connection") != "close":
            self._idle.append(line)
        else:
            line.close()
        return reply

    def close(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def _line(self, url: str) -> Line:
        import httpx

        with suppress(IndexError):
            return self._idle.pop()
        if self._transport is not None:
            return Line(self._transport, None, owned=False)
        proxy = proxy_for(url)
        secure_proxy = proxy is not None and proxy.is_secure
        if (secure_proxy or urlsplit(url).scheme == "https") and self._tls is None:
            self._tls = tls_context(self._certificate_dates)
        # Plain HTTP never uses its context, so it gets one that costs nothing and trusts no one.
        context = self._tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        proxy_tls = context if secure_proxy else None
        route = httpx.Proxy(proxy.url, ssl_context=proxy_tls) if proxy else None
        return Line(httpx.HTTPTransport(verify=context, proxy=route), proxy, owned=True)
