"""Sending one notice as a Standard Webhooks request. Its URL is a secret, and is never logged."""

import asyncio
import base64
import hmac
import json
import secrets
import time
from typing import NamedTuple

import httpx

from protocol.host.causes import cause_of_error
from protocol.host.proxies import Proxy, proxy_for
from registry import tls
from registry.errors import OperationError
from registry.keys import vault
from registry.models.notices import Channel, Notice

#: For the whole exchange, so that a peer cannot hold it open a byte at a time.
TIMEOUT = 15.0
MAX_URL = 2000
_VERSION = 1
_SECRET_PREFIX = "whsec_"  # noqa: S105


class Endpoint(NamedTuple):
    url: str
    secret: str

    def __repr__(self) -> str:
        return "Endpoint(...)"


def new_secret() -> str:
    return _SECRET_PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def origin_of(url: str) -> str:
    """The part of a URL that may be shown. Refuses a URL that could never be sent to."""
    try:
        parsed = httpx.URL(url)
        sound = parsed.scheme in ("http", "https") and parsed.host and (parsed.port or 1) < 65536
    except (httpx.InvalidURL, UnicodeError):
        sound = False
    if not sound or len(url) > MAX_URL or any(character.isspace() for character in url):
        raise OperationError("Give a whole URL that starts with https:// or http://.", "address")
    return f"{parsed.scheme}://{parsed.netloc.decode()}"


def secret_name(channel: Channel) -> str:
    return f"webhook/{channel.id}"


def store(channel: Channel, endpoint: Endpoint) -> None:
    fields = {"version": _VERSION, **endpoint._asdict()}
    vault.put(secret_name(channel), json.dumps(fields).encode())


def endpoint_of(channel: Channel) -> Endpoint:
    fields = json.loads(vault.get(secret_name(channel)))
    if fields["version"] > _VERSION:
        raise OperationError("This webhook was stored by a newer version of Quath.")
    return Endpoint(fields["url"], fields["secret"])


def signature(secret: str, message_id: str, timestamp: str, body: bytes) -> str:
    key = base64.b64decode(secret.removeprefix(_SECRET_PREFIX))
    mac = hmac.digest(key, f"{message_id}.{timestamp}.".encode() + body, "sha256")
    return f"v1,{base64.b64encode(mac).decode()}"


def send(endpoint: Endpoint, notice: Notice) -> None:
    """Raises `OperationError` unless the answer is 2xx."""
    body, timestamp = notice.body.encode(), str(int(time.time()))
    message_id, url = f"msg_{notice.message_id.hex}", httpx.URL(endpoint.url)
    headers = {
        "content-type": "application/json",
        "user-agent": "Quath",
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": signature(endpoint.secret, message_id, timestamp, body),
    }
    if url.userinfo:
        credentials = base64.b64encode(f"{url.username}:{url.password}".encode())
        headers["authorization"] = f"Basic {credentials.decode()}"
    request, proxy = httpx.Request("POST", url, headers=headers, content=body), proxy_for(str(url))
    try:
        status = asyncio.run(_status_of(request, proxy))
    except TimeoutError:
        raise OperationError(f"It did not answer within {TIMEOUT:g} seconds.") from None
    except (httpx.HTTPError, OSError) as error:
        cause = cause_of_error(error, proxy).replace("that SSL_CERT_FILE", "that QUATH_CA_BUNDLE")
        raise OperationError(f"{cause[0].upper()}{cause[1:]}.") from None
    if 300 <= status < 400:
        raise OperationError(f"It answered {status}, and redirects are not followed.")
    if not 200 <= status < 300:
        raise OperationError(f"It answered {status}.")


async def _status_of(request: httpx.Request, proxy: Proxy | None) -> int:
    trust, route = tls.client_context(), None
    if proxy:
        is_secure = proxy.url.lower().startswith("https:")
        route = httpx.Proxy(proxy.url, ssl_context=trust if is_secure else None)
    # A bare transport, since httpx's client logs each URL. The answer's body is never read.
    transport = httpx.AsyncHTTPTransport(verify=trust, proxy=route)
    async with asyncio.timeout(TIMEOUT), transport:
        response = await transport.handle_async_request(request)
        await response.aclose()
    return response.status_code
