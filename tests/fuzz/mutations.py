"""Strategies that damage a good input, which gets further into a parser than noise does."""

import json
import signal
import tracemalloc
from contextlib import contextmanager

from hypothesis import strategies as st

CPU_SECONDS = 10
MAX_MEMORY = 64 * 1024 * 1024

_FRAGMENTS = st.binary(min_size=1, max_size=8) | st.sampled_from(
    [
        *(bytes([byte]) for byte in b'\0\xff\n\r"\\,;=+-<>&[{'),
        b"\xef\xbb\xbf",
        b"\xff\xfe",
        b"\xed\xa0\x80",
        b"\\ud800",
        b"\\u0000",
        b"\xff\xff\xff\x7f",
        b"9" * 5000,
        b"[" * 5000,
    ]
)
_TEXT = st.text(st.characters(exclude_categories=()), max_size=8)
JSON_VALUES = st.recursive(
    st.sampled_from([None, True, False, 0, -1, 2**63, 2**64, 10**400, "", "ml-dsa-65", "AA"])
    | st.floats()
    | st.integers()
    | _TEXT,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(_TEXT, inner, max_size=2),
    max_leaves=3,
)


@st.composite
def damaged(draw, data):
    """`data` after a few overwrites, insertions, deletions, repeats or a cut."""
    for _ in range(draw(st.integers(1, 3))):
        # Headers and trailers hold the structure, and the middle is mostly keys.
        near = draw(st.integers(0, min(len(data), 100)))
        start = draw(st.sampled_from([near, len(data) - near]) | st.integers(0, len(data)))
        head, tail, fragment = data[:start], data[start:], draw(_FRAGMENTS)
        size = draw(st.integers(1, 64))
        edits = [
            head + fragment + tail[len(fragment) :],
            head + fragment + tail,
            head + tail[size:],
            head + tail[:size] + tail,
            head,
        ]
        data = edits[draw(st.integers(0, len(edits) - 1))]
    return data


def damaged_text(text):
    return damaged(text.encode()).map(lambda data: data.decode(errors="surrogateescape"))


def _members(value):
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from _members(value[key])


@st.composite
def reshaped(draw, data):
    """JSON that is still well formed, with one member replaced, removed or copied from another."""
    document = json.loads(data)
    members = list(_members(document))
    places = st.integers(0, len(members) - 1).map(members.__getitem__)
    (parent, key), (donor, donor_key) = draw(places), draw(places)
    match draw(st.sampled_from(["replace", "replace", "remove", "copy"])):
        case "replace":
            parent[key] = draw(JSON_VALUES)
        case "remove":
            del parent[key]
        case "copy":
            parent[key] = json.loads(json.dumps(donor[donor_key]))
    return json.dumps(document, separators=(",", ":")).encode()


def damaged_json(data):
    return damaged(data) | reshaped(data)


class Hang(BaseException):
    """Not an Exception, so that no parser takes it for bad input."""


@contextmanager
def bounded():
    """Fails on a hang or a flood of memory. It counts CPU time, so a busy machine is no hang."""

    def interrupt(*_):
        raise Hang

    previous = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
    tracemalloc.start()
    try:
        yield
    finally:
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
        assert peak < MAX_MEMORY


def parsed(parse, *arguments, errors):
    """The parser's result, or None if it refuses with one of `errors` and says why."""
    with bounded():
        try:
            return parse(*arguments)
        except errors as error:
            assert str(error)
            return None
