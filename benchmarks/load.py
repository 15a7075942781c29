"""HTTP load on loopback, from wrk. Requests are made beforehand, and answers checked afterwards.

wrk tells a script which thread an answer came to, but not which connection. With a thread for each
connection, an answer is therefore held to its own request. That costs too much beside a check, so
timed checks share one thread, where each answer must settle one of the requests then in flight.
"""

import base64
import json
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from benchmarks.processes import Server

FORM = "application/x-www-form-urlencoded"
_SCRIPT = Path(__file__).with_suffix(".lua")
_LEAST_A_CONNECTION = 8


class Case(NamedTuple):
    request: bytes
    #: Judges the body of an answer.
    is_right: Callable[[bytes], bool]
    #: Cases of one sender must arrive in order.
    sender: int | None = None


class Load(NamedTuple):
    connections: int
    seconds: float
    turns: int


class Contender(NamedTuple):
    name: str
    #: Only for "issue" do the timed runs have a thread for each connection.
    route: str
    server: Server
    make_case: Callable[[], Case]


class Rate(NamedTuple):
    per_second: float
    median_ms: float
    p99_ms: float
    wrong: int


class _Answer(NamedTuple):
    at: float
    status: int
    body: bytes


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

    Two untimed runs come first, with a thread for each connection, to catch answers that reach the
    wrong one. They also warm each server, and size its further runs to `load.seconds`.
    """

    def turn(contender: Contender, last: Rate | None, threads: int) -> Rate:
        count = int(last.per_second * load.seconds) if last else 0
        count = max(count, _LEAST_A_CONNECTION * load.connections)
        cases = [contender.make_case() for _ in range(count)]
        return run(contender.server, cases, load.connections, threads)

    rates: list[list[Rate]] = [[] for _ in contenders]
    for number in range(2 + load.turns):
        for contender, own in zip(contenders, rates, strict=True):
            threads = load.connections if number < 2 or contender.route == "issue" else 1
            own.append(turn(contender, own[-1] if own else None, threads))
    return [
        sorted(own[2:])[load.turns // 2]._replace(wrong=sum(rate.wrong for rate in own))
        for own in rates
    ]


def run(server: Server, cases: Sequence[Case], connections: int, threads: int) -> Rate:
    """Sends each case once. The rate is of right answers, while every thread has work."""
    shares: list[list[Case]] = [[] for _ in range(threads)]
    for number, case in enumerate(cases):
        shares[(number if case.sender is None else case.sender) % threads].append(case)
    if not all(shares):
        raise ValueError("there are fewer senders than connections")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for thread, share in enumerate(shares):
            with (folder / f"{thread}.requests").open("wb") as file:
                file.writelines(b"%d\n%b" % (len(case.request), case.request) for case in share)
        with server.awake():
            latencies = _wrk(server.port, folder, connections, threads)
        starts, answers = zip(
            *(_read(folder / f"{thread}.answers") for thread in range(threads)), strict=True
        )
    right = [
        answer.at
        for share, own in zip(shares, answers, strict=True)
        for answer in _right_answers(share, own, connections // threads)
    ]
    start, end = min(starts), min(own[-1].at for own in answers)
    per_second = sum(at <= end for at in right) / (end - start)
    return Rate(per_second, *latencies, len(cases) - len(right))


def _wrk(port: int, folder: Path, connections: int, threads: int) -> tuple[float, float]:
    """The median and the 99th percentile, in milliseconds."""
    options = f"--threads {threads} --connections {connections} --duration 120 --timeout 30"
    command = ["wrk", *options.split(), "--script", str(_SCRIPT), f"http://127.0.0.1:{port}"]
    with subprocess.Popen(
        [*command, "--", str(folder)], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as wrk:
        assert wrk.stdin and wrk.stdout  # noqa: S101
        lines = wrk.stdout

        def wait_until_all(state: str) -> None:
            if len(list(islice((line for line in lines if line == state), threads))) < threads:
                raise ConnectionError("the server dropped a connection, or stopped answering")

        try:
            wait_until_all("ready\n")
            wrk.stdin.close()
            wait_until_all("finished\n")
        finally:
            wrk.send_signal(signal.SIGINT)
        median, p99 = json.loads(lines.readlines()[-1])
    return median / 1000, p99 / 1000


def _read(path: Path) -> tuple[float, list[_Answer]]:
    with path.open("rb") as file:
        started, answers = float(file.readline()), []
        while line := file.readline():
            at, status, size = line.split()
            answers.append(_Answer(float(at), int(status), file.read(int(size))))
    return started, answers


def _right_answers(
    cases: list[Case], answers: list[_Answer], connections: int
) -> Iterator[_Answer]:
    unsent = iter(cases)
    in_flight = list(islice(unsent, connections))
    for answer in answers:
        for place, case in enumerate(in_flight if answer.status == 200 else ()):
            if case.is_right(answer.body):
                del in_flight[place]
                yield answer
                break
        else:
            # Which request it failed is unknown, unless there is only one.
            if connections == 1:
                in_flight.clear()
        in_flight += islice(unsent, 1)
