"""The address to listen on, and sockets that no second server can share."""

import errno
import ipaddress
import re
import socket
import sys
import time
from typing import NamedTuple

from registry.errors import OperationError

BACKLOG = 4096
#: The children of a server that was killed take a moment to let go of its port.
_PATIENCE_SECONDS = 1.5
_BIND = re.compile(
    r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<host>[A-Za-z0-9.-]+)):(?P<port>[0-9]{1,5})"
)
_HINTS = {
    errno.EADDRINUSE: "another program is using that port. Stop it, or choose another with --bind",
    errno.EADDRNOTAVAIL: "this machine has no such address. Choose another with --bind",
    errno.EACCES: "this user may not use that port. Choose one above 1023 with --bind",
}


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _BIND.fullmatch(text.strip())
        if not match or int(match["port"]) > 65535:
            raise OperationError(
                f"--bind {text!r} is not valid: give HOST:PORT with a port up to 65535, "
                "such as 127.0.0.1:8000, 0.0.0.0:8000 or [::1]:8000."
            )
        return cls((match["ipv6"] or match["host"]).lower(), int(match["port"]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_unspecified
        except ValueError:
            return False

    @property
    def url(self) -> str:
        """Where a program on this machine reaches it."""
        loopback = "::1" if ":" in self.host else "127.0.0.1"
        return f"http://{self._replace(host=loopback) if self.is_wildcard else self}"


def listen(address: Address, workers: int) -> tuple[Address, list[socket.socket]]:
    """The address as bound (port 0 becomes a real one), and a socket for each worker."""
    try:
        first = _claim(address)
        host, port = first.getsockname()[:2]
        if sys.platform == "linux" and workers > 1:
            # Linux spreads connections evenly only over separate sockets. The port is opened to
            # sharing after it was claimed alone, so a second server's own claim still fails.
            first.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            others = [_open(first.family, host, port, share=True) for _ in range(workers - 1)]
        else:
            others = [first.dup() for _ in range(workers - 1)]
    except (OSError, UnicodeError) as error:
        if isinstance(error, socket.gaierror | UnicodeError):
            cause = "that is not a known host or address. Choose another with --bind"
        else:
            cause = _HINTS.get(error.errno or 0, str(error))
        raise OperationError(f"Cannot listen on {address}: {cause}.") from None
    # A name is kept for the URL, but `0` and its like are spellings of the wildcard.
    bound = Address(host, port)
    return bound if bound.is_wildcard else Address(address.host, port), [first, *others]


def _claim(address: Address) -> socket.socket:
    # IPv4 first, where a name such as localhost has both.
    family, *_, target = min(socket.getaddrinfo(*address, type=socket.SOCK_STREAM))
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return _open(family, str(target[0]), address.port, share=False)
        except OSError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                raise
        time.sleep(0.1)


def _open(family: socket.AddressFamily, host: str, port: int, *, share: bool) -> socket.socket:
    listener = socket.create_server(
        (host, port),
        family=family,
        backlog=BACKLOG,
        reuse_port=share,
        dualstack_ipv6=host == "::" and socket.has_dualstack_ipv6(),
    )
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setblocking(False)
    return listener
