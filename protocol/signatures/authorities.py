"""The one spelling of a host and port that is signed."""

import re

from protocol.errors import Malformed

_DEFAULT_PORTS = {"http": (80,), "https": (443,), None: (80, 443)}
_AUTHORITY = re.compile(
    r"(?:(?P<scheme>https?)://)?"
    r"(?P<host>[a-z0-9_][a-z0-9_.-]{0,253}|\[[0-9a-f:.]{2,45}\])"
    r"(?::(?P<port>[0-9]{1,5}))?(?(scheme)/?)"
)


def normal_authority(text: str) -> str:
    """Of `host[:port]`, or of a URL with no path. With no scheme, 80 and 443 are both defaults."""
    found = _AUTHORITY.fullmatch(text.lower()) if text.isascii() else None
    if not found or not 0 < int(found["port"] or 1) < 2**16:
        raise Malformed(
            "an authority looks like readings.example.org or 10.0.0.5:8443, with no path or "
            "wildcard, and an international name in its xn-- form"
        )
    if not found["port"] or int(found["port"]) in _DEFAULT_PORTS[found["scheme"]]:
        return found["host"]
    return f"{found['host']}:{int(found['port'])}"
