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

from benchmarks.processes import Server

_LENGTH = re.compile(rb"(?i)\r\ncontent-length: *(\d+)")
_STALL_SECONDS = 60
_WARM_UP = 300
FORM = "application/x-www-form-urlencoded"

#: A request, and the check of its answer's body.
Case = tuple[bytes, Callable[[bytes], bool]]


class Load(NamedTuple):
    workers: int = 2
    connections: int = 16
    seconds: float = 3
    runs: int = 7


class Contender(NamedTuple):
    name: str
    #: "issue" or "check".
    route: str
    server: Server
    make_case: Callable[[], Case]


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


def compare(contenders: Sequence[Contender], load: Load) -> list[Rate]:
    """Each one's median run. They take turns, so that a slow spell of the machine hits them alike.

    Two untimed runs warm each one, and size its further runs to `load.seconds`.
    """
    counts = []
    for contender in contenders:
        rate = _run(contender, _WARM_UP, load)
        rate = _run(contender, int(rate.per_second * load.seconds), load)
        counts.append(int(rate.per_second * load.seconds))
    rounds = [
        [_run(contender, count, load) for contender, count in zip(contenders, counts, strict=True)]
        for _ in range(load.runs)
    ]
    return [
        sorted(rates)[len(rates) // 2]._replace(wrong=sum(rate.wrong for rate in rates))
        for rates in zip(*rounds, strict=True)
    ]


def _run(contender: Contender, count: int, load: Load) -> Rate:
    cases = [contender.make_case() for _ in range(max(count, _WARM_UP))]
    requests = [request for request, _ in cases]
    with contender.server.awake():
        answers, latencies, seconds = _send_all(contender.server.port, requests, load.connections)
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
