"""One HTTP connection, on which no exchange outlasts its deadline."""

import socket
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing, suppress
from queue import Empty, SimpleQueue
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from protocol.host.causes import cause_in_answer, through
from protocol.host.errors import Unavailable
from protocol.host.proxies import Proxy
from protocol.host.timing import Deadline

if TYPE_CHECKING:
    import httpx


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


class _Closed(Exception):
    """A kept connection is gone, and nothing has been sent."""


class Line:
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
        #: Set while an exchange runs in its caller's thread.
        self._deadline: Deadline | None = None
        self._lock = threading.Lock()

    def exchange(self, request: "httpx.Request", limit: int, deadline: Deadline) -> Reply:
        import httpx

        request.extensions["trace"] = self._trace
        try:
            if not isinstance(self._transport, httpx.HTTPTransport):
                reply = self._ask(request, limit, deadline)
            else:
                reply = self._ask_again(request, limit, deadline) or _within(
                    deadline, lambda: self._ask(request, limit, deadline)
                )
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

    def _ask_again(self, request: "httpx.Request", limit: int, deadline: Deadline) -> Reply | None:
        """An open connection needs no thread, which would add two thirds to a check's cost."""
        # In TLS within TLS, one read is many.
        if not (self.used and self._owned) or (self.proxy and self.proxy.is_secure):
            return None
        self._deadline = deadline
        try:
            return self._ask(request, limit, deadline)
        except _Closed:
            return None
        finally:
            self._deadline = None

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
        if self._deadline and event.endswith(".connect_tcp.started"):
            raise _Closed
        if event.endswith((".connect_tcp.complete", ".start_tls.complete")):
            stream = info["return_value"]
            stream.read, stream.write = self._bounded(stream.read), self._bounded(stream.write)
        if event.endswith(".connect_tcp.complete"):
            with self._lock:
                # A duplicate, because TLS takes the original over.
                self._hold(info["return_value"].get_extra_info("socket").dup())
            if self._given_up:
                self._hang_up()

    def _bounded(self, transfer: Callable[..., Any]) -> Callable[..., Any]:
        def bounded(*arguments: Any, **named: Any) -> Any:
            if self._deadline:
                if not (left := self._deadline.remaining):
                    raise TimeoutError
                named["timeout"] = min(named["timeout"], left)
            return transfer(*arguments, **named)

        return bounded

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
