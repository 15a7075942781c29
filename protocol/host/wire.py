"""HTTP with a peer that may be hostile: each answer is bounded in size and in time."""

import os
import socket
import ssl
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, NamedTuple, cast
from urllib.parse import urlsplit

from protocol.host.addresses import is_loopback
from protocol.host.causes import cause_in_answer, cause_of_error, through
from protocol.host.errors import Dropped, InsecureTransport, Unavailable
from protocol.host.proxies import Proxy, proxy_for
from protocol.host.timing import Deadline

if TYPE_CHECKING:
    import httpx

MAX_SILENCE = 15.0
_HEADERS = {"Accept": "*/*", "Accept-Encoding": "identity", "User-Agent": "quath/1"}
# OpenSSL's X509_V_FLAG_NO_CHECK_TIME, which the ssl module does not name.
_IGNORE_CERTIFICATE_DATES = 0x200000


class Reply(NamedTuple):
    url: str
    status: int
    headers: Mapping[str, str]
    body: bytes
    proxy: Proxy | None

    def seconds(self, header: str) -> int | None:
        value = self.headers.get(header, "").strip()
        return int(value) if value.isascii() and value.isdigit() and len(value) < 20 else None

    def failure(self, server: str, meaning: str | None) -> Unavailable:
        """`meaning` is what this answer would mean, if the server itself had given it."""
        cause = cause_in_answer(self.url, self.status, self.headers, self.body) or meaning
        message = f"{server} answered {self.status}{through(self.proxy)}"
        return Unavailable(
            f"{message}: {cause}" if cause else message,
            None if self.status == 200 else self.status,
            self.seconds("Retry-After") or 0,
        )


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
        self._idle: list[_Line] = []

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

    def _line(self, url: str) -> "_Line":
        import httpx

        with suppress(IndexError):
            return self._idle.pop()
        if self._transport is not None:
            return _Line(self._transport, None, owned=False)
        proxy = proxy_for(url)
        secure_proxy = proxy is not None and urlsplit(proxy.url).scheme == "https"
        if (secure_proxy or urlsplit(url).scheme == "https") and self._tls is None:
            self._tls = tls_context(self._certificate_dates)
        # Plain HTTP never uses its context, so it gets one that costs nothing and trusts no one.
        context = self._tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        proxy_tls = context if secure_proxy else None
        route = httpx.Proxy(proxy.url, ssl_context=proxy_tls) if proxy else None
        return _Line(httpx.HTTPTransport(verify=context, proxy=route), proxy, owned=True)


class _Line:
    """One connection, for one request at a time. It closes itself when an exchange fails."""

    def __init__(
        self, transport: "httpx.BaseTransport", proxy: Proxy | None, *, owned: bool
    ) -> None:
        self.proxy = proxy
        self.used = False
        self._transport = transport
        self._owned = owned
        self._socket: socket.socket | None = None
        self._given_up = False
        self._lock = threading.Lock()

    def exchange(self, request: "httpx.Request", limit: int, deadline: Deadline) -> Reply:
        import httpx

        request.extensions["trace"] = self._trace
        try:
            if isinstance(self._transport, httpx.HTTPTransport):
                reply = _within(deadline, lambda: self._ask(request, limit, deadline))
            else:
                reply = self._ask(request, limit, deadline)
        except BaseException:
            self._hang_up()
            raise
        self.used = True
        return reply

    def close(self) -> None:
        with self._lock:
            self._hold(None)
        if self._owned:
            self._transport.close()

    def _ask(self, request: "httpx.Request", limit: int, deadline: Deadline) -> Reply:
        try:
            with closing(self._transport.handle_request(request)) as response:
                data = bytearray()
                for chunk in cast(Iterable[bytes], response.stream):
                    data += chunk
                    if len(data) > limit:
                        break
                    if not deadline.remaining:
                        raise TimeoutError
            head = str(request.url), response.status_code, response.headers
            reply = Reply(*head, bytes(data), self.proxy)
            if len(data) > limit:
                origin = request.url.netloc.decode()
                raise reply.failure(origin, f"the answer is longer than {limit} bytes")
        except BaseException:
            self.close()
            raise
        if self._given_up:
            self.close()
        return reply

    def _trace(self, event: str, info: dict[str, Any]) -> None:
        if event.endswith(".connect_tcp.complete"):
            with self._lock:
                # A duplicate, because TLS takes the original over.
                self._hold(info["return_value"].get_extra_info("socket").dup())
            if self._given_up:
                self._hang_up()

    def _hang_up(self) -> None:
        with self._lock, suppress(OSError):
            self._given_up = True
            if self._socket:
                self._socket.shutdown(socket.SHUT_RDWR)

    def _hold(self, connection: socket.socket | None) -> None:
        if self._socket:
            self._socket.close()
        self._socket = connection


def _within(deadline: Deadline, ask: Callable[[], Reply]) -> Reply:
    """Ask in a thread. httpx times each read alone, and a name's look-up not at all."""
    outcomes: SimpleQueue[Reply | BaseException] = SimpleQueue()

    def work() -> None:
        try:
            outcomes.put(ask())
        except BaseException as error:
            outcomes.put(error)

    threading.Thread(target=work, name="quath-wire", daemon=True).start()
    try:
        outcome = outcomes.get(timeout=min(deadline.remaining, threading.TIMEOUT_MAX))
    except Empty:
        raise TimeoutError from None
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome
