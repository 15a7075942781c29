"""HTTP with a peer that may be hostile: each answer is bounded in size and in time."""

import os
import socket
import ssl
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, cast
from urllib.parse import urlsplit

from protocol.host.addresses import is_loopback
from protocol.host.errors import InsecureTransport, Unavailable
from protocol.host.timing import Deadline

if TYPE_CHECKING:
    import httpx

MAX_SILENCE = 15.0
# OpenSSL's X509_V_FLAG_NO_CHECK_TIME, which the ssl module does not name.
_IGNORE_CERTIFICATE_DATES = 0x200000


class Reply(NamedTuple):
    status: int
    headers: Mapping[str, str]
    body: bytes

    def seconds(self, header: str) -> int | None:
        value = self.headers.get(header, "").strip()
        return int(value) if value.isascii() and value.isdigit() and len(value) < 20 else None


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


def read_body(chunks: Iterable[bytes], limit: int, deadline: Deadline) -> bytes:
    data = bytearray()
    for chunk in chunks:
        data += chunk
        if len(data) > limit:
            raise Unavailable(f"the server's answer is longer than {limit} bytes")
        if not deadline.remaining:
            raise Unavailable("the server's answer took too long")
    return bytes(data)


class Wire:
    """One connection a request, no redirects, no cookies and no decompression."""

    def __init__(
        self, transport: "httpx.BaseTransport | None" = None, *, certificate_dates: bool = True
    ) -> None:
        self._transport = transport
        self._certificate_dates = certificate_dates
        self._tls: ssl.SSLContext | None = None

    def request(self, url: str, body: bytes | None, limit: int, deadline: Deadline) -> Reply:
        """POST `body`, or GET if there is none."""
        # Imported late, since it is most of a command's start-up time.
        import httpx

        origin = urlsplit(url).netloc
        if (seconds := deadline.remaining) <= 0:
            raise Unavailable(f"{origin} did not answer in time")
        headers = {"Accept-Encoding": "identity", "User-Agent": "quath/1"}
        if body is not None:
            headers["Content-Type"] = "application/octet-stream"
        try:
            with (
                self._client(url) as client,
                _hang_up_after(seconds) as trace,
                client.stream(
                    "GET" if body is None else "POST",
                    url,
                    content=body,
                    headers=headers,
                    timeout=min(seconds, MAX_SILENCE),
                    extensions={"trace": trace},
                ) as response,
            ):
                data = read_body(cast(Iterable[bytes], response.stream), limit, deadline)
                return Reply(response.status_code, response.headers, data)
        # ImportError is what httpx makes of a SOCKS proxy in the environment.
        except (httpx.HTTPError, httpx.InvalidURL, ImportError, OSError, ValueError) as error:
            cause = (str(error) or type(error).__name__) if deadline.remaining else "timed out"
            raise Unavailable(f"no answer from {origin}: {ascii(cause)[1:-1][:200]}") from error

    @contextmanager
    def _client(self, url: str) -> Iterator["httpx.Client"]:
        import httpx

        if self._transport is not None:
            # Closing this client would close a transport that belongs to the caller.
            yield httpx.Client(transport=self._transport)
            return
        parts = urlsplit(url)
        if parts.scheme == "https" and self._tls is None:
            self._tls = tls_context(self._certificate_dates)
        # Plain HTTP never uses its context, so it gets one that costs nothing and trusts no one.
        context = self._tls or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        with httpx.Client(verify=context, trust_env=not is_loopback(parts.hostname)) as client:
            yield client


@contextmanager
def _hang_up_after(seconds: float) -> Iterator[Any]:
    """An httpcore trace hook. httpx times each read alone, so a trickle could last for ever."""
    with ExitStack() as cleanup:

        def hang_up(connection: socket.socket) -> None:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

        deadline = Deadline(seconds)

        def trace(event: str, info: dict[str, Any]) -> None:
            if event.endswith(".connect_tcp.complete"):
                # A duplicate, because TLS takes the original over.
                duplicate = info["return_value"].get_extra_info("socket").dup()
                timer = threading.Timer(deadline.remaining, hang_up, [duplicate])
                timer.daemon = True
                timer.start()
                cleanup.enter_context(duplicate)
                cleanup.callback(timer.join)
                cleanup.callback(timer.cancel)

        yield trace
