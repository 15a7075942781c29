"""Where a request came from. Forwarding headers count only from a trusted proxy."""

import logging
import os
import threading
from collections.abc import MutableMapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import Any, NamedTuple

from django.conf import settings

from protocol.host.addresses import parse_address

Address = IPv4Address | IPv6Address

_KEY = "quath.origin"
_LONGEST_HOP = 80
_ID_SIZE, _IDS_AT_ONCE = 12, 256
_warned = threading.Event()
# Drawn in bulk, since the event loop gives up the interpreter at each call to the system.
_unused_ids: list[str] = []
os.register_at_fork(after_in_child=_unused_ids.clear)

logger = logging.getLogger(__name__)


class RequestOrigin(NamedTuple):
    request_id: str
    source: str = ""


def new_origin(source: str = "") -> RequestOrigin:
    # Never taken from a header, so that nobody can pass one request off as another.
    try:
        request_id = _unused_ids.pop()
    except IndexError:
        request_id, *more = os.urandom(_ID_SIZE * _IDS_AT_ONCE).hex(" ", _ID_SIZE).split()
        _unused_ids.extend(more)
    return RequestOrigin(request_id, source)


def origin_of(environ: MutableMapping[str, Any]) -> RequestOrigin:
    """The same value at each call for one request. `environ` is WSGI's, or `request.META`."""
    origin: RequestOrigin | None = environ.get(_KEY)
    if origin is None:
        origin = environ[_KEY] = new_origin(_source(environ))
    return origin


def is_trusted_proxy(address: str) -> bool:
    return _is_trusted(_parse(address)[0])


def _is_trusted(ip: Address | None) -> bool:
    return ip is not None and any(ip in network for network in settings.QUATH_TRUSTED_PROXIES)


def _source(environ: MutableMapping[str, Any]) -> str:
    source: str = environ.get("REMOTE_ADDR", "")
    if not (forwarded := environ.get("HTTP_X_FORWARDED_FOR")):
        return source
    if not is_trusted_proxy(source):
        _warn_once(source)
        return source
    # Each proxy appends its peer, so only the right-hand end can be believed.
    for hop in reversed(forwarded.split(",")):
        ip, text = _parse_hop(hop.strip()[:_LONGEST_HOP])
        if ip is None:
            break
        source = text
        if not _is_trusted(ip):
            break
    return source


def _parse_hop(hop: str) -> tuple[Address | None, str]:
    """Some gateways add the port, and some of those put no brackets around IPv6."""
    host, _, port = hop.rpartition(":")
    is_whole = host.endswith("]") or "." in host or (host.count(":") == 7 and "::" not in host)
    has_port = port.isdecimal() and len(port) <= 5 and (is_whole or len(port) == 5)
    return _parse(host if has_port else hop)


@lru_cache(4096)
def _parse(text: str) -> tuple[Address | None, str]:
    """Remembered, since it would cost more than all the rest of a request's origin."""
    ip = parse_address(text)
    return ip, str(ip)


def _warn_once(peer: str) -> None:
    if not _warned.is_set():
        _warned.set()
        logger.warning(
            "%s sent X-Forwarded-For, which is ignored. If that is your proxy, put it in "
            "QUATH_TRUSTED_PROXIES, or the audit trail and the lock-out see only its address.",
            peer,
        )
