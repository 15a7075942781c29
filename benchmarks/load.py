"""A small HTTP load generator for loopback, light enough to share cores with the server.

It only sends and stores. Answers are checked afterwards, outside the timed part.
"""

import base64
import re
import selectors
import socket
import statistics
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

_LENGTH = re.compile(rb"(?i)\r\ncontent-length: *(\d+)")
_STALL_SECONDS = 60
_WARM_UP = 300
FORM = "application/x-www-form-urlencoded"

#: A request, and the check of its answer's body.
Case = tuple[bytes, Callable[[bytes], bool]]


class Load(NamedTuple):
    workers: int = 2
    connections: int = 16
    seconds: float = 5
    runs: int = 3


class Rate(NamedTuple):
    per_second: float
    median_ms: float
    p99_ms: float
    wrong: int


def post(path: str, body: bytes, content_type: str, authorization: str = "") -> bytes:
    lines = [f"POST {path} HTTP/1.1", "Host: 127.0.0.1", f"Content-Type: {content_type}"]
    lines.append(f"Content-Length: {len(body)}")
    if authorization:
        lines.append(f"Authorization: {authorization}")
    return "\r\n".join([*lines, "", ""]).encode() + body


def basic(name: str, secret: str) -> str:
    return "Basic " + base64.b64encode(f"{name}:{secret}".encode()).decode()


def measure(port: int, make_case: Callable[[], Case], load: Load) -> Rate:
    """The median run. Two untimed runs warm the server, and size the rest to `load.seconds`."""
    rate = _run(port, [make_case() for _ in range(_WARM_UP)], load)
    rate = _run(port, [make_case() for _ in range(max(_WARM_UP, int(rate.per_second)))], load)
    count = max(_WARM_UP, int(rate.per_second * load.seconds))
    rates = sorted(_run(port, [make_case() for _ in range(count)], load) for _ in range(load.runs))
    return rates[len(rates) // 2]._replace(wrong=sum(rate.wrong for rate in rates))


def _run(port: int, cases: list[Case], load: Load) -> Rate:
    answers, latencies, seconds = _send_all(port, [case[0] for case in cases], load.connections)
    right = sum(
        answer.startswith(b"HTTP/1.1 200") and is_right(answer.partition(b"\r\n\r\n")[2])
        for (_, is_right), answer in zip(cases, answers, strict=True)
    )
    centiles = statistics.quantiles(latencies, n=100)
    return Rate(right / seconds, centiles[49] * 1000, centiles[98] * 1000, len(cases) - right)


def _send_all(
    port: int, requests: Sequence[bytes], connections: int
) -> tuple[list[bytes], list[float], float]:
    answers, latencies = [b""] * len(requests), [0.0] * len(requests)
    waiting = iter(range(len(requests)))
    in_flight: dict[socket.socket, tuple[int, float]] = {}
    sockets = [socket.create_connection(("127.0.0.1", port)) for _ in range(connections)]

    def send_next(connection: socket.socket) -> None:
        if (index := next(waiting, None)) is not None:
            in_flight[connection] = index, time.perf_counter()
            connection.sendall(requests[index])

    with selectors.DefaultSelector() as selector:
        started = time.perf_counter()
        for connection in sockets:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            selector.register(connection, selectors.EVENT_READ, connection)
            send_next(connection)
        while in_flight:
            if not (ready := selector.select(_STALL_SECONDS)):
                raise TimeoutError("the server has stopped answering")
            for key, _ in ready:
                if not (data := key.data.recv(65536)):
                    raise ConnectionError("the server closed a connection")
                index, sent = in_flight[key.data]
                answers[index] += data
                if _is_whole(answers[index]):
                    latencies[index] = time.perf_counter() - sent
                    del in_flight[key.data]
                    send_next(key.data)
        seconds = time.perf_counter() - started
    for connection in sockets:
        connection.close()
    return answers, latencies, seconds


def _is_whole(answer: bytes) -> bool:
    end = answer.find(b"\r\n\r\n")
    length = _LENGTH.search(answer, 0, end + 2) if end >= 0 else None
    return length is not None and len(answer) >= end + 4 + int(length[1])
