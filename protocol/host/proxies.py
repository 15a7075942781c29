"""Which proxy the environment names for a URL. Variables that do not apply to it are not read."""

import importlib.util
import ipaddress
import re
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from protocol.host.addresses import is_loopback, parse_address
from protocol.host.errors import Unavailable

_SOCKS = ("socks5", "socks5h")
_EXCEPTION = re.compile(r"(?:(\w+)://)?(\[.*\]|[^:]*)(?::([0-9]{1,5}))?/?")


@dataclass(frozen=True, slots=True)
class Proxy:
    #: It may hold a password.
    url: str = field(repr=False)
    variable: str

    @property
    def is_secure(self) -> bool:
        return urlsplit(self.url).scheme == "https"

    def __str__(self) -> str:
        return f"the proxy {urlsplit(self.url).netloc.rpartition('@')[2]} ({self.variable})"


def proxy_for(url: str) -> Proxy | None:
    """Raises `Unavailable` for one that cannot be used, and never goes round it."""
    from urllib.request import getproxies

    parts, settings = urlsplit(url), getproxies()
    host, port = parts.hostname or "", parts.port or (443 if parts.scheme == "https" else 80)
    exceptions = settings.get("no", "").lower().replace(",", " ").split()
    if is_loopback(host) or any(_excepts(one, parts.scheme, host, port) for one in exceptions):
        return None
    for name in (parts.scheme, "all"):
        if value := settings.get(name, "").strip():
            return _usable(value if "://" in value else f"http://{value}", f"{name.upper()}_PROXY")
    return None


def _excepts(entry: str, scheme: str, host: str, port: int) -> bool:
    address = parse_address(host)
    try:
        network = ipaddress.ip_network(re.sub(r"[][]", "", entry), strict=False)
    except ValueError:
        pass
    else:
        # In brackets, what follows the last colon may be a port.
        if "]:" not in entry:
            return address is not None and address in network
    if not (found := _EXCEPTION.fullmatch(entry)):
        return False
    if found[1] not in (None, "all", scheme) or int(found[3] or port) != port:
        return False
    if found[2] == "*":
        return True
    if address:
        return address == parse_address(found[2])
    name, host = found[2].removeprefix("*").rstrip("."), host.rstrip(".")
    return host == name or host.endswith(name if name.startswith(".") else f".{name}")


def _usable(url: str, variable: str) -> Proxy:
    try:
        parts = urlsplit(url)
        # An @ further on means that a password's / or # has been taken for the end of the host.
        sound = parts.hostname and parts.port != 0 and url.count("@") == parts.netloc.count("@")
    except ValueError:
        sound = False
    if not sound or not url.isprintable() or parts.scheme not in ("http", "https", *_SOCKS):
        raise Unavailable(
            f"{variable} is not an http, https or socks5 URL, such as http://proxy:3128. "
            "Percent-encode any password in it"
        )
    if parts.scheme in _SOCKS and not importlib.util.find_spec("socksio"):
        raise Unavailable(f"{variable} names a SOCKS proxy, which needs: pip install socksio")
    return Proxy(url, variable)
