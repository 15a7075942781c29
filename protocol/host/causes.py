"""Why an HTTP exchange failed, in our own words: a library's may quote a URL or a hostile peer."""

import os
import re
import socket
import ssl
from collections.abc import Iterator, Mapping
from urllib.parse import urljoin, urlsplit

from protocol.host.proxies import Proxy

# OpenSSL's X509_V_ERR_ codes for a chain that ends at no known authority, and for another name.
_UNKNOWN_AUTHORITY = (2, 18, 19, 20, 21)
_OTHER_NAME = (62, 64)
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG")
_MARKUP = re.compile(rb"(?:\xef\xbb\xbf)?\s*<[!?a-zA-Z]")
_PORTAL = "a captive portal, a web filter or another site may be in the way"
_PROXY_PASSWORD = "wants a user name and password, or other ones"  # noqa: S105


def through(proxy: Proxy | None) -> str:
    return f" through {proxy}" if proxy else ""


def cause_of_error(error: BaseException, proxy: Proxy | None = None) -> str:
    """For what an httpx transport raises."""
    import httpx

    chain = list(chain_of(error))
    if isinstance(error, httpx.ProxyError):
        status = found[0] if (found := re.match(r"[0-9]{3}", str(error))) else "an error"
        meaning = _PROXY_PASSWORD if status == "407" else "will not or cannot connect to it"
        return f"{proxy or 'the proxy'} answered {status}: it {meaning}"
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
        if tls := next((one for one in chain if _is_tls_failure(one)), None):
            return _cause_in_tls(tls) + (f"; the connection went{through(proxy)}" if proxy else "")
        return f"no connection could be made{through(proxy)}: {system_reason(chain)}"
    if isinstance(error, httpx.TimeoutException | TimeoutError):
        return f"timed out{through(proxy)}"
    if isinstance(error, httpx.RemoteProtocolError):
        return f"the connection{through(proxy)} was closed early, or what came was not HTTP"
    return f"the exchange{through(proxy)} broke off: {system_reason(chain)}"


def cause_in_answer(
    url: str, status: int, headers: Mapping[str, str], body: bytes = b"", *, paths: bool = True
) -> str | None:
    """What shows that something other than an API answered. `paths=False` is for a secret URL."""
    if 300 <= status < 400 and (location := headers.get("location")):
        return f"a redirect to {_target(url, location, paths)}, and redirects are not followed"
    if status == 407:
        return f"a proxy {_PROXY_PASSWORD}"
    if status == 511:
        return "a captive portal wants someone to sign in to this network"
    if _MARKUP.match(body) or (body and "html" in headers.get("content-type", "").lower()):
        # A reverse proxy's own error pages are web pages too, and their status says more.
        return f"a web page, so {_PORTAL}" if status in (200, 401, 403, 404, 405) else None
    return None


def _target(url: str, location: str, paths: bool) -> str:
    """Without its user and query, where sessions are kept, and safe for a terminal."""
    try:
        parts = urlsplit(urljoin(url, location))
    except ValueError:
        return "a malformed address"
    target = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path if paths else ''}"
    return ascii(target)[1:-1][:200]


def chain_of(error: BaseException | None) -> Iterator[BaseException]:
    for _ in range(10):
        if error is None:
            return
        yield error
        error = error.__cause__ or error.__context__


def _is_tls_failure(error: BaseException) -> bool:
    waiting = ssl.SSLWantReadError | ssl.SSLWantWriteError
    return isinstance(error, ssl.SSLError) and not isinstance(error, waiting)


def _cause_in_tls(error: BaseException) -> str:
    reason = getattr(error, "reason", None) or type(error).__name__
    if not isinstance(error, ssl.SSLCertVerificationError):
        if reason in _NOT_TLS:
            return f"it does not speak TLS ({reason}): the port may be for http://, or {_PORTAL}"
        return f"the TLS handshake failed ({reason})"
    if error.verify_code in _OTHER_NAME:
        return f"its TLS certificate is for another name ({reason}): check the URL, or {_PORTAL}"
    if error.verify_code not in _UNKNOWN_AUTHORITY:
        return f"its TLS certificate is not trusted: {error.verify_message} ({reason})"
    cure = "put a private authority's certificate, in PEM, in the file that SSL_CERT_FILE names"
    if (file := os.environ.get("SSL_CERT_FILE")) and not os.access(file, os.R_OK):
        cure = f"SSL_CERT_FILE names {file}, which cannot be read"
    return f"its TLS certificate is from an authority that is not trusted ({reason}): {cure}"


def system_reason(chain: list[BaseException]) -> str:
    for error in chain:
        if isinstance(error, socket.gaierror):
            return "the host name cannot be looked up"
        if isinstance(error, TimeoutError):
            return "timed out"
        if isinstance(error, ssl.SSLError):
            if _is_tls_failure(error):
                return f"TLS failed ({getattr(error, 'reason', None)})"
        elif isinstance(error, OSError) and error.errno:
            return os.strerror(error.errno)
    return type(chain[0]).__name__
