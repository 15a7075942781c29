"""An httpx transport that belongs to the attacker, in front of a server in this process."""

import json
from collections import deque
from typing import NamedTuple

import httpx

from protocol.chains import chain_document
from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PrivateKey
from protocol.recovery import recovery_document
from protocol.server.store import Commit
from protocol.suites import SUITES
from tests.rules.server import LEVEL_5

URL = "http://quath.test"

REQUEST_FATES = (
    "delivered",
    "held back",
    "delivered twice",
    "overtaken by an old one",
    "altered",
    "spliced",
    "server crashes before its commit",
    "server crashes after its commit",
    "server key is rotated",
)
ANSWER_FATES = (
    "delivered",
    "lost",
    "swapped for another's refusal",
    "swapped for an old one",
    "altered",
    "spliced",
    "forged status",
    "device crashes",
)


class Fault(NamedTuple):
    request: str = "delivered"
    answer: str = "delivered"
    #: Which old message, which byte or which status.
    choice: int = 0


class Packet(NamedTuple):
    """A request. One for the server's keys has only a pin, and one for the anchor not even that."""

    suite: object
    body: bytes
    pin: bytes | None = None


class ServerCrash(Exception):
    pass


def pick(items, choice):
    """Counts from the newest, so that small choices, which are the likeliest, are the freshest."""
    return items[-1 - choice % len(items)]


def altered(data, choice):
    place = choice * 211 % max(len(data), 1)
    return data[:place] + bytes(byte ^ 1 for byte in data[place : place + 1]) + data[place + 1 :]


def spliced(data, other, suite, choice):
    """The front of one message and the end of another, joined where a signature starts."""
    tail = suite.signature_size * (1 + choice % 2)
    return data[:-tail] + other[-tail:]


class Network(httpx.BaseTransport):
    """Each request meets the next of `faults`. With none left, the network has healed."""

    def __init__(self, server, ledger=None):
        self.server, self.ledger = server, ledger
        self.faults = deque()
        self.requests = []
        self.answers = []
        self.crash_device = None

    def handle_request(self, request):
        pin = request.url.params.get("pin")
        suite = SUITES[request.url.path.rpartition("/")[2]]
        packet = Packet(suite, request.read(), bytes.fromhex(pin) if pin else None)
        fault = self.faults.popleft() if self.faults else Fault()
        status, body = self._carry_answer(packet, self.carry(packet, fault), fault)
        if status is None:
            raise httpx.ReadError("the connection was lost")
        return httpx.Response(status, content=body)

    def carry(self, packet, fault):
        """Returns the status and body that the server sends back, if it does."""
        old = pick(self.requests or [packet], fault.choice)
        self.requests.append(packet)
        match fault.request:
            case "held back":
                return None, b""
            case "delivered twice":
                self.serve(packet)
            case "overtaken by an old one":
                self.serve(old)
            case "altered":
                packet = packet._replace(body=altered(packet.body, fault.choice))
            case "spliced":
                body = spliced(packet.body, old.body, packet.suite, fault.choice)
                packet = packet._replace(body=body)
            case "server key is rotated":
                self.server.rotate_server_keys()
        return self.serve(packet, fault.request)

    def _carry_answer(self, packet, answer, fault):
        status, body = answer
        old = pick(self.answers or [answer], fault.choice + 1)
        match fault.answer:
            case "lost":
                return None, b""
            case "swapped for another's refusal":
                return 409, self.refusal_for_another(packet.suite, fault.choice)
            case "swapped for an old one":
                return old
            case "altered":
                return status, altered(body, fault.choice)
            case "spliced":
                return status, spliced(body, old[1], packet.suite, 0)
            case "forged status":
                return pick((200, 400, 401, 404, 409, 429, 503), fault.choice), body
            case "device crashes":
                self.crash_device()
        return answer

    def refusal_for_another(self, suite, choice):
        """One of the two refusals that make a device drop its pending key, freshly signed."""
        server = self.server
        with server.undone_afterwards():
            accomplice = server.registered(LEVEL_5 if choice % 2 else suite)
            key = accomplice.key if accomplice.key.suite is suite else PrivateKey.generate(suite)
            return server.answer(suite, bytes(server.cycle_request(accomplice, key))).data

    def serve(self, packet, fate="delivered"):
        try:
            if packet.pin:
                answer = self.serve_keys(packet.suite, packet.pin)
            elif not packet.body:
                answer = self._serve_anchor(packet.suite)
            else:
                answer = self._serve_message(packet, fate)
        except ServerCrash:
            return None, b""
        self.answers.append(answer)
        return answer

    def serve_keys(self, suite, pin):
        chain = self.server.chain(suite, pin) if suite in self.server.enabled else None
        return (200, json.dumps(chain_document(chain)).encode()) if chain else (404, b"")

    def _serve_anchor(self, suite):
        recovery = self.server.recovery(suite)
        return (200, json.dumps(recovery_document(recovery)).encode()) if recovery else (404, b"")

    def _serve_message(self, packet, fate):
        def do(work, store):
            if not isinstance(work, Commit):
                return work.do(store)
            if fate == "server crashes before its commit":
                raise ServerCrash
            if (committed := work.do(store)) and self.ledger:
                self.ledger.saw_commit(work)
            if fate == "server crashes after its commit":
                raise ServerCrash
            return committed

        try:
            answer = self.server.answer(packet.suite, packet.body, do)
        except Malformed:
            return 400, b""
        except NotAuthentic:
            return 401, b""
        return 409 if answer.refusal else 200, answer.data

    def send(self, request, fate="delivered"):
        """A request from an administrator or a thief."""
        return self.carry(Packet(request.suite, bytes(request)), Fault(fate))

    def traffic(self):
        return b"".join([sent.body for sent in self.requests] + [body for _, body in self.answers])
