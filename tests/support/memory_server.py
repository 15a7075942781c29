"""The server's HTTP routes over a `MemoryStore`, as an httpx transport, with a clock to move.

server = MemoryServer()
device = server.device(tmp_path)
device.enroll(server.register().to_text())
assert server.check(device.token()).active
"""

import copy
import threading
from urllib.parse import parse_qs, parse_qsl
from uuid import uuid4

import httpx

from protocol.chains import chain_document
from protocol.credentials import Credential
from protocol.device import Device
from protocol.encoding import to_base64url
from protocol.errors import Malformed, NotAuthentic
from protocol.keys import PrivateKey
from protocol.messages import Reenroll, Register
from protocol.recovery import RECOVERY_SUITE, Anchor, recovery_document
from protocol.refusals import Reason
from protocol.server.check import check_token
from protocol.server.exchange import answer_message
from protocol.server.memory import MemoryStore
from protocol.server.signed import check_signed
from protocol.signatures.requests import SignedRequest
from protocol.suites import DEFAULT_SUITES, SUITES

URL = "http://quath.test"


def copy_of(store):
    # Keys and records never change, so only what holds them is copied.
    twin = copy.copy(store)
    vars(twin).update({name: copy.copy(value) for name, value in vars(store).items()})
    twin._links = {suite: list(links) for suite, links in store._links.items()}
    return twin


class MemoryServer(httpx.BaseTransport):
    """Set `network` to a function of (request, deliver) to lose, alter or replay messages."""

    def __init__(self, policy=None, suites=DEFAULT_SUITES, url=URL):
        self.store = MemoryStore(suites, policy)
        self.enabled = list(suites)
        self.url = url
        self.now = 1_800_000_000.0
        self.network = None
        self.requests = []
        self.answers = []
        #: STAMPs whose time the server had passed: what it takes for the sign of a clone.
        self.stale_stamps = []
        #: The authorities for which `verify` answers, or None for any.
        self.hosts = None
        self.administrator_id = uuid4()
        self.administrator_key = PrivateKey.generate(SUITES["ml-dsa-87"])
        self.store.add_administrator(self.administrator_id, self.administrator_key.public_key)
        self.recovery_key = PrivateKey.generate(RECOVERY_SUITE)
        self._epoch = 0
        self._lock = threading.RLock()

    def clock(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds

    def device(self, home, **options):
        """A real client whose clock and sleeps are this server's."""
        return Device(
            home, **{"transport": self, "clock": self.clock, "sleep": self.advance, **options}
        )

    def register(self, suite_name="ml-dsa-44"):
        key = PrivateKey.generate(SUITES[suite_name])
        request = Register.signed(uuid4(), key, self.administrator_id, self.administrator_key)
        return self._credential(request, key)

    def reenroll(self, client_id, suite_name="ml-dsa-44"):
        key = PrivateKey.generate(SUITES[suite_name])
        count = self.store.clients[client_id].reenrolments
        signer = self.administrator_id, self.administrator_key
        return self._credential(Reenroll.signed(client_id, key, *signer, count), key)

    def anchor(self):
        """The operator's whole procedure: new keys, signed offline, and installed."""
        self._epoch = max(self._epoch + 1, int(self.now))
        self.store.rotate_server_keys()
        self.store.install_anchors(
            Anchor.signed(self.recovery_key, self._epoch, key.public_key)
            for key in self.store.server_keys.values()
        )

    def backup(self):
        """A copy of the store, keys and all. Assign it to `store` to go back in time."""
        return copy_of(self.store)

    def check(self, token):
        with self._lock:
            return check_token(self.store, token, self.now)

    def handle_request(self, request):
        request.read()
        self.requests.append(request)
        return self.network(request, self.deliver) if self.network else self.deliver(request)

    def deliver(self, request):
        route, _, name = request.url.path.removeprefix("/api/v1/").partition("/")
        with self._lock:
            if route == "introspect":
                return self._introspect(parse_qs(request.content.decode()).get("token", [""])[0])
            if route == "verify":
                return self._verify(dict(parse_qsl(request.content.decode())))
            if (suite := SUITES.get(name)) in self.enabled:
                if route == "messages":
                    return self._message(suite, request.content)
                if route == "server-keys":
                    pin = request.url.params.get("pin")
                    if chain := self.store.chain(suite, bytes.fromhex(pin) if pin else None):
                        return httpx.Response(200, json=chain_document(chain))
                if route == "recovery" and (recovery := self.store.recovery(suite)):
                    return httpx.Response(200, json=recovery_document(recovery))
        return httpx.Response(404)

    def _message(self, suite, data):
        try:
            answer = answer_message(self.store, suite, data, self.now, self.enabled)
        except Malformed:
            return httpx.Response(400)
        except NotAuthentic:
            return httpx.Response(401)
        self.answers.append(answer)
        request = answer.request
        if answer.refusal is Reason.WRONG_TIME and hasattr(request, "preview"):
            client = self.store.clients[request.client_id]
            if request.preview.protocol_time < client.protocol_time:
                self.stale_stamps.append(request)
        headers = {"Quath-Expires-In": str(answer.expires_in)} if answer.expires_in else {}
        return httpx.Response(409 if answer.refusal else 200, content=answer.data, headers=headers)

    def _verify(self, form):
        try:
            request = SignedRequest.parse(**form)
        except Malformed:
            request = None
        if not request or (self.hosts is not None and request.authority not in self.hosts):
            return httpx.Response(200, json={"active": False})
        signed = check_signed(self.store, request, self.now)
        more = {"answer_key": to_base64url(signed.answer_key)} if signed.answer_key else {}
        return self._claims(signed.verdict, token_type="Signature", **more)

    def _introspect(self, token):
        return self._claims(self.check(token))

    def _claims(self, verdict, **more):
        if not verdict.active:
            return httpx.Response(200, json={"active": False})
        device = str(verdict.client_id)
        document = {
            "active": True,
            "sub": device,
            "client_id": device,
            "scope": " ".join(verdict.scopes),
            "iat": int(verdict.issued_at),
            "exp": int(verdict.expires_at),
            "token_type": "Bearer",
        }
        return httpx.Response(200, json=document | more)

    def _credential(self, request, key):
        with self._lock:
            answer = answer_message(self.store, key.suite, bytes(request), self.now, self.enabled)
        assert answer.refusal is None, answer.refusal
        pin = self.store.server_keys[key.suite].public_key.fingerprint
        return Credential(request.client_id, pin, key, self.url)
