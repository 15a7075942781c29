"""The fleet again, with two services, and a thief who reads and alters all that passes to them."""

import json
from collections import deque
from contextlib import suppress
from typing import NamedTuple
from unittest import mock
from urllib.parse import parse_qsl

import httpx
from hypothesis import strategies as st
from hypothesis.stateful import initialize, rule

from protocol.device import signing
from protocol.device.auth import HttpxAuth
from protocol.encoding import to_base64url
from protocol.errors import Malformed, QuathError
from protocol.server.check import token_hash
from protocol.server.signed import check_signed
from protocol.service.introspection import Introspector
from protocol.service.middleware import WsgiMiddleware
from protocol.signatures.digests import content_digest
from protocol.signatures.keys import request_key
from protocol.signatures.requests import SignedRequest
from protocol.tokens import Token
from tests.adversary.fleet import Fleet, choices, devices
from tests.adversary.ledger import Violation, require
from tests.adversary.network import pick
from tests.rules.secrets_search import found_in

HOSTS = ("readings.test", "firmware.test")
#: The protocol allows a minute, and the ledger's times are exact.
MAX_DELAY = 60


class Asked(NamedTuple):
    host: str
    method: str
    target: str
    body: bytes
    headers: dict

    def meaning(self):
        return *self[:4], self.headers.get("content-type")

    def with_headers(self, more):
        return self._replace(headers=self.headers | more)


class Answered(NamedTuple):
    status: int
    body: bytes
    headers: dict

    def meaning(self):
        return self.status, self.body, self.headers.get("content-type")


def other_than(host):
    return HOSTS[1 - HOSTS.index(host)]


def with_body(message, body):
    headers = message.headers | {"content-digest": content_digest(body)}
    return message._replace(body=body, headers=headers)


def with_nonce(asked):
    described = asked.headers.get("signature-input", "").replace(".", ".A")
    return asked.with_headers({"signature-input": described})


#: Each takes a request, and an older one.
REQUEST_CHANGES = {
    "delivered": lambda new, old: new,
    "delivered twice": lambda new, old: new,
    "held back": lambda new, old: new,
    "to another service": lambda new, old: new._replace(host=other_than(new.host)),
    "to another path": lambda new, old: new._replace(target=f"/other{new.target}"),
    "with another query": lambda new, old: new._replace(target=f"{new.target}0"),
    "with another method": lambda new, old: new._replace(method="DELETE"),
    "with another body": lambda new, old: new._replace(body=b"forged"),
    "with another body and digest": lambda new, old: with_body(new, b"forged"),
    "with another type": lambda new, old: new.with_headers({"content-type": "text/forged"}),
    "with another nonce": lambda new, old: with_nonce(new),
    "with an old signature": lambda new, old: new._replace(headers=old.headers),
}
ANSWER_CHANGES = {
    "delivered": lambda new, old: new,
    "swapped for an old one": lambda new, old: old,
    "with another status": lambda new, old: new._replace(status=202),
    "with another body": lambda new, old: new._replace(body=b"forged"),
    "with another body and digest": lambda new, old: with_body(new, b"forged"),
    "with another type": lambda new, old: new._replace(
        headers=new.headers | {"content-type": "text/forged"}
    ),
    "stripped": lambda new, old: Answered(200, b"forged", {}),
    "a forged 401": lambda new, old: Answered(401, b"", {}),
    "redirected": lambda new, old: Answered(307, b"", {"location": "/elsewhere?n=0"}),
    "redirected away": lambda new, old: Answered(307, b"", {"location": "https://thief.test/"}),
}
UNTOUCHED = ("delivered", "delivered", 0)
request_changes = st.sampled_from(list(REQUEST_CHANGES))
# An answer is worth swapping only if its request arrived.
THEFTS = [(change, "delivered", 0) for change in REQUEST_CHANGES]
THEFTS += [("delivered", change, 0) for change in ANSWER_CHANGES]
thefts = st.permutations(THEFTS)
later_thefts = st.tuples(request_changes, st.sampled_from(list(ANSWER_CHANGES)), choices)
ways = st.sampled_from(["signed_answers", "signed_answers", "sign"])


class Signed(NamedTuple):
    """What a device meant by one signature."""

    meaning: tuple
    token: Token
    at: float


class Thief(httpx.BaseTransport):
    """Each request meets the next of `plans`. Behind the thief are the services' middleware."""

    def __init__(self, server, ledger):
        self.server, self.ledger = server, ledger
        self.plans = deque()
        self.requests, self.answers, self.held_back = [], [], []
        self.signed, self.acted_on = {}, set()
        self.bearers, self.signers, self.answer_keys = set(), set(), []
        #: Of the call in progress: what the services answered to it, and its latest token.
        self.genuine, self.signer = [], None
        self.services = {host: self._service(host) for host in HOSTS}

    def handle_request(self, request):
        url, headers = request.url, dict(request.headers.items())
        asked = Asked(url.host, request.method, url.raw_path.decode(), request.read(), headers)
        if url.host not in HOSTS:
            require("signature" not in headers, "no signature follows a redirect elsewhere")
            return httpx.Response(401)
        self._note(asked)
        change, answer_change, choice = self.plans.popleft() if self.plans else UNTOUCHED
        old = pick(self.requests or [asked], choice)
        self.requests.append(asked)
        if change == "held back":
            self.held_back.append(asked)
            raise httpx.ReadError("the connection was lost")
        if change == "delivered twice":
            self.deliver(asked)
        old_answers = [one for one in self.answers if "signature" in one.headers]
        answer = self.deliver(REQUEST_CHANGES[change](asked, old))
        if "signature" in headers:
            self.genuine.append(answer.meaning())
        status, body, headers = ANSWER_CHANGES[answer_change](
            answer, pick(old_answers or [answer], choice)
        )
        return httpx.Response(status, headers=headers, stream=httpx.ByteStream(body))

    def deliver(self, asked):
        headers = asked.headers | {"content-length": str(len(asked.body))}
        url = f"https://{asked.host}{asked.target}"
        request = httpx.Request(asked.method, url, headers=headers, content=asked.body)
        response = self.services[asked.host].handle_request(request)
        self.answers.append(Answered(response.status_code, response.read(), dict(response.headers)))
        return self.answers[-1]

    def _note(self, asked):
        if signature := asked.headers.get("signature"):
            require(signature not in self.signed, "each sending is signed anew")
            self.signed[signature] = Signed(asked.meaning(), self.signer, self.server.now)
            self.signers.add(self.signer)
        if bearer := asked.headers.get("authorization"):
            self.bearers.add(Token.from_text(bearer.removeprefix("Bearer ")))
        require(not self.bearers & self.signers, "no token is used both ways")

    def _service(self, host):
        def application(environ, start_response):
            if signature := environ.get("HTTP_SIGNATURE"):
                self._judge_action(host, signature, environ)
            start_response("200 OK", [("Content-Type", "application/json")])
            return [json.dumps({"answer": len(self.answers)}).encode()]

        transport = httpx.MockTransport(self._ask_server)
        introspector = Introspector("https://quath.test", "id", "secret", transport=transport)
        return httpx.WSGITransport(WsgiMiddleware(application, introspector, authority=host))

    def _judge_action(self, host, signature, environ):
        target = f"{environ['PATH_INFO']}?{environ['QUERY_STRING']}"
        body, method = environ["wsgi.input"].read(), environ["REQUEST_METHOD"]
        signed = self.signed.get(signature)
        meant = signed and signed.meaning == (host, method, target, body, environ["CONTENT_TYPE"])
        require(meant, "a service acts only on what a device signed for it")
        require(signature not in self.acted_on, "a signature works once")
        self.acted_on.add(signature)
        require(self.server.now - signed.at <= MAX_DELAY, "a signature works for a minute")
        issued = self.ledger.issued[token_hash(signed.token)]
        is_live = not issued.revoked and self.server.now < issued.expires_at
        require(is_live, "no token signs after expiry or revocation")
        require(environ["quath.identity"].device_id == issued.client_id, "the signer is named")

    def _ask_server(self, request):
        form, more = dict(parse_qsl(request.content.decode())), {}
        if "token" in form:
            verdict = self.server.check(Token.from_text(form["token"]))
        else:
            try:
                parsed = SignedRequest.parse(**form)
            except Malformed:
                return httpx.Response(200, json={"active": False})
            checked = check_signed(self.server.token_store(), parsed, self.server.now)
            verdict, more = checked.verdict, {"token_type": "Signature"}
            if checked.answer_key:
                self.answer_keys.append(checked.answer_key)
                more["answer_key"] = to_base64url(checked.answer_key)
        claims = {"sub": str(verdict.client_id), "scope": "", "exp": int(verdict.expires_at)}
        return httpx.Response(200, json={"active": verdict.active} | claims | more)

    def check_secrecy(self):
        visible = repr((self.requests, self.answers)).encode()
        keys = [key for token in self.signers for key in (token.payload, request_key(token))]
        for secret in keys + self.answer_keys:
            require(not found_in(visible, secret), "a signed request shows no secret")


class RobbedFleet(Fleet):
    def __init__(self, server):
        super().__init__(server)
        self.thief = Thief(server, self.ledger)
        self.calls = 0
        real = signing.sign_request

        def sign_request(token, *arguments, **options):
            self.thief.signer = token
            return real(token, *arguments, **options)

        self.cleanup.enter_context(mock.patch.object(signing, "sign_request", sign_request))

    def _call(self, appliance, host, way, plans=()):
        thief, mutual = self.thief, way == "signed_answers"
        thief.plans, thief.genuine = deque(plans), []
        self.calls += 1

        def call(device):
            auth = HttpxAuth(device, **({} if way == "bearer" else {way: True}))
            with httpx.Client(transport=thief, auth=auth, follow_redirects=True) as client:
                return client.post(f"https://{host}/dose?n={self.calls}", json=[self.calls])

        try:
            response = appliance.run(call)
        finally:
            # Or `Fleet` would be served a bearer from memory, and take it for a new one.
            for token in thief.bearers:
                appliance.device.discard(token.to_text())
        if mutual:
            got = response.status_code, response.content, response.headers.get("content-type")
            is_genuine = got in thief.genuine and response.status_code != 401
            is_own = response.request.url.params["n"] == str(self.calls)
            require(is_genuine and is_own, "a device that asks gets only the service's answer")
        return response

    @initialize(plans=thefts, then=later_thefts)
    def begin_with_something_to_steal(self, plans, then):
        self.call_a_service(0, HOSTS[0], "signed_answers", plans, then)
        self.call_a_service(0, HOSTS[1], "sign", plans, then)

    @rule(which=devices, host=st.sampled_from(HOSTS), way=ways, plans=thefts, then=later_thefts)
    def call_a_service(self, which, host, way, plans, then):
        """Each call's first request meets one of `plans`, and its retry or redirect `then`."""
        appliance = self.appliances[which]
        with suppress(QuathError):
            self._call(appliance, host, "bearer")
            self._call(appliance, host, way)
            for plan in plans:
                with suppress(QuathError, httpx.TransportError):
                    self._call(appliance, host, way, [plan, then])

    @rule(delay=st.sampled_from([0, 30, 120]), change=request_changes, choice=choices)
    def use_what_was_captured(self, delay, change, choice):
        self.server.now += delay
        requests = self.thief.requests
        for asked in self.thief.held_back[-4:] + requests[-4:]:
            self.thief.deliver(asked)
            self.thief.deliver(REQUEST_CHANGES[change](asked, pick(requests, choice)))

    def _get_token_unaided(self, appliance):
        super()._get_token_unaided(appliance)
        barred = appliance.id in self.ledger.suspended | self.ledger.deregistered
        # `Fleet` comes here once before there is a thief.
        if barred or not hasattr(self, "thief"):
            return
        # In that time, what the thief's 401s have cost is paid off.
        self.use_what_was_captured(120, "delivered", 0)
        try:
            status = self._call(appliance, HOSTS[0], "signed_answers").status_code
        except QuathError as error:
            raise Violation("a device in good standing gets a signed answer unaided") from error
        require(status == 200, "a device in good standing gets a signed answer unaided")
        self.thief.check_secrecy()
