"""Where a request came from. Forwarding headers count only from a trusted proxy."""

import os
from collections.abc import MutableMapping
from typing import Any, NamedTuple

from django.conf import settings

from protocol.host.addresses import parse_address

_KEY = "quath.origin"


class RequestOrigin(NamedTuple):
    request_id: str
    source: str = ""


def new_origin(source: str = "") -> RequestOrigin:
    # Never taken from a header, so that nobody can pass one request off as another.
    return RequestOrigin(os.urandom(12).hex(), source)


def origin_of(environ: MutableMapping[str, Any]) -> RequestOrigin:
    """The same value at each call for one request. `environ` is WSGI's, or `request.META`."""
    origin: RequestOrigin | None = environ.get(_KEY)
    if origin is None:
        origin = environ[_KEY] = new_origin(_source(environ))
    return origin


def is_trusted_proxy(address: str) -> bool:
    ip = parse_address(address)
    return ip is not None and any(ip in network for network in settings.QUATH_TRUSTED_PROXIES)


def _source(environ: MutableMapping[str, Any]) -> str:
    source: str = environ.get("REMOTE_ADDR", "")
    if forwarded := environ.get("HTTP_X_FORWARDED_FOR"):
        # Each proxy appends its peer, so only the right-hand end can be believed.
        for hop in reversed(forwarded.split(",")):
            if not is_trusted_proxy(source) or (ip := parse_address(hop.strip())) is None:
                break
            source = str(ip)
    return source
