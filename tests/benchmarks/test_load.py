"""The load generator counts only right answers."""

from contextlib import nullcontext
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from benchmarks.load import FORM, Case, post, run
from tests.support.environment import program
from tests.support.loopback import serving

pytestmark = pytest.mark.once


@pytest.mark.parametrize(
    ("threads", "faults", "wrong"),
    [
        (1, {}, 0),
        (4, {}, 0),
        (1, {b"7": (503, b"7"), b"20": (200, b"other"), b"31": (200, b"30")}, 3),
        (4, {b"7": (503, b"7"), b"20": (200, b"21"), b"21": (200, b"20")}, 3),
    ],
)
def test_each_request_is_sent_once_and_each_wrong_answer_is_counted(threads, faults, wrong):
    def echo(handler, body):
        received.append(body)
        handler.protocol_version, handler.close_connection = "HTTP/1.1", False
        handler.reply(*faults.get(body, (200, body)))

    program("wrk")
    received, bodies = [], [b"%d" % number for number in range(40)]
    cases = [Case(post("/", body, FORM), body.__eq__) for body in bodies]
    with serving(echo) as url:
        rate = run(SimpleNamespace(port=urlsplit(url).port, awake=nullcontext), cases, 4, threads)
    assert sorted(received) == sorted(bodies)
    assert rate.wrong == wrong and rate.per_second > 0
