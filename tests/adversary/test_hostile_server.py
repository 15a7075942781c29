"""A hostile server can neither crash the device client nor make it give up its key."""

import json
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.credentials import Credential
from protocol.errors import QuathError
from protocol.host.timing import MAX_WAIT
from protocol.keys import Role
from protocol.suites import SUITES, SUITES_BY_ID
from protocol.tokens import Token
from tests.adversary.appliance import Appliance
from tests.adversary.effort import effort
from tests.adversary.network import URL, Network
from tests.fuzz.mutations import bounded, damaged, damaged_json
from tests.rules.in_memory import MemoryServer
from tests.rules.secrets_search import found_in
from tests.rules.server import LEVEL_3

pytestmark = pytest.mark.once

#: For one call of two attempts. An honest server needs fewer than ten.
MAX_REQUESTS = 60

statuses = st.sampled_from([200, 200, 409, 204, 301, 307, 401, 429, 503, 999])
header_values = st.binary(max_size=6) | st.sampled_from(
    [b"-1", b"0", b"1e9", b"nan", b"9" * 19, b"9" * 5000, "²".encode(), b"gzip", b"/", b"//["]
)
header_names = st.sampled_from(
    [
        "Retry-After",
        "Quath-Expires-In",
        "Quath-Refusal",
        "Content-Encoding",
        "Location",
        "Set-Cookie",
    ]
)
headers = st.dictionaries(header_names, header_values, max_size=3)
breakdowns = st.sampled_from([httpx.ReadTimeout, httpx.RemoteProtocolError, ConnectionResetError])
times = st.sampled_from([0, 1, 2**63 - 1, 2**64 - 1])
calls = st.lists(st.sampled_from(["enroll", "token", "cycle", "move"]), min_size=1, max_size=4)


class HostileServer(Network):
    """Has the real server's answer to work from, and `lie` decides what the device gets."""

    lie = None

    def __init__(self, server):
        super().__init__(server)
        self.heard = []
        self.hosts = set()

    def handle_request(self, request):
        self.hosts.add(request.url.host)
        self.heard.append(f"{request.url} {request.headers.raw}".encode() + request.read())
        honest = super().handle_request(request)
        return self.lie(request, honest) if self.lie else honest


class Encounter:
    def __init__(self, home):
        self.server = MemoryServer()
        self.network = HostileServer(self.server)
        party = self.server.registered(LEVEL_3)
        pin = self.server.chain(LEVEL_3)[0].key.fingerprint
        self.credential = Credential(party.id, pin, party.key, URL).to_text()
        self.appliance = Appliance(party.id, home, self.network)

    def call(self, name):
        """Returns a token, if the call gives one. Only a QuathError may come out of it."""
        actions = {
            "enroll": lambda device: device.enroll(self.credential),
            "token": lambda device: device.token(),
            "cycle": lambda device: device.cycle(),
            "move": lambda device: device.cycle("ml-dsa-87"),
        }
        before = len(self.network.heard)
        try:
            with bounded():
                text = self.appliance.run(actions[name])
        except QuathError as error:
            assert str(error).isprintable()
            self.assert_no_key_in(str(error).encode())
            text = None
        assert len(self.network.heard) - before <= MAX_REQUESTS
        assert all(0 <= seconds <= MAX_WAIT for seconds in self.appliance.sleeps)
        if text:
            self.appliance.device.discard(text)
            return Token.from_text(text)
        return None

    def assert_no_key_in(self, data):
        assert not any(found_in(data, key.secret) for key in self.appliance.keys.values())


@contextmanager
def encounter(enrolled, lie):
    with tempfile.TemporaryDirectory() as folder:
        met = Encounter(Path(folder))
        if enrolled:
            met.call("enroll")
        met.network.lie = lambda request, honest: lie(met.server, request, honest)
        if not enrolled:
            met.call("enroll")
        yield met
        met.assert_no_key_in(b"".join(met.network.heard))


@effort(25, 1000)
@given(st.data(), st.booleans(), calls)
def test_an_impostor_changes_nothing_that_matters(data, enrolled, calls):
    """It lacks the server's key, but may pass anything on to the real server."""
    other = MemoryServer()

    def lie(server, request, honest):
        body, suite = honest.content, SUITES[request.url.path.rpartition("/")[2]]
        match data.draw(st.sampled_from(["headers", "damage", "its own key", "breakdown"])):
            case "damage" if request.method == "GET":
                body = data.draw(damaged_json(body))
            case "damage":
                body = data.draw(damaged(body))
            case "its own key" if request.method == "GET":
                body = Network(other).serve_keys(suite, None)[1]
            case "its own key":
                refusal = b"\xff\x07\0" + suite.hash(request.content) + bytes(8)
                body = signed(other, suite, refusal)
            case "breakdown":
                raise data.draw(breakdowns)("\x1b[2J\n")
        return reply(data.draw(statuses), data.draw(headers), body)

    with encounter(enrolled, lie) as met:
        for name in calls:
            if token := met.call(name):
                assert met.server.check(token).active

        met.network.lie = None
        assert met.server.check(met.call("token")).active
        assert met.network.hosts == {httpx.URL(URL).host}


@effort(25, 1000)
@given(st.data(), st.booleans(), calls)
def test_a_server_that_signs_anything_learns_no_key_and_cannot_weaken_it(data, enrolled, calls):
    # One lie, told over and over, is what would drive a client into a loop.
    refusals = st.tuples(
        st.sampled_from([1, 1, 2, 2, 2, *range(13)]), st.sampled_from([0, 2, *SUITES_BY_ID]), times
    )
    favourite = data.draw(refusals)

    def lie(server, request, honest):
        suite = SUITES[request.url.path.rpartition("/")[2]]
        if request.method == "GET":
            return honest
        body = honest.content[: -suite.signature_size]
        match data.draw(st.sampled_from(["favourite", "favourite", "refusal", "damage", "truth"])):
            case "favourite" | "refusal" as kind:
                reason, wanted, time = favourite if kind == "favourite" else data.draw(refusals)
                body = bytes([0xFF, reason, wanted]) + suite.hash(request.content)
                body += time.to_bytes(8)
            case "damage":
                body = data.draw(damaged(body))
        return reply(200, data.draw(headers), signed(server, suite, body))

    with encounter(enrolled, lie) as met:
        for name in calls:
            met.call(name)

        assert all(key.suite.level >= LEVEL_3.level for key in met.appliance.keys)
        assert len(met.appliance.device.status()["pending_cycles"]) <= len(SUITES)


@effort(40, 1500)
@given(st.data())
def test_a_damaged_key_file_gives_an_error_or_a_good_token(data):
    with encounter(True, lose_answers_to_messages) as met:
        met.call("move")
        met.network.lie = None
        path = met.appliance.path
        assert json.loads(path.read_bytes())["enrolments"][0]["pending"]
        path.write_bytes(data.draw(damaged_json(path.read_bytes())))

        with suppress(QuathError):
            met.appliance.device.status()
        if token := met.call("token"):
            assert met.server.check(token).active


def signed(server, suite, body):
    return body + server.store.server_keys[suite].sign(body, suite, Role.RESPONSE)


def reply(status, headers, body):
    return httpx.Response(status, headers=headers, stream=httpx.ByteStream(body))


def lose_answers_to_messages(server, request, honest):
    return honest if request.method == "GET" else httpx.Response(503)
