"""Level 1 stamps and checks a second, from a whole `quath serve`: sweeps and sealing run too."""

import json
import multiprocessing
import random
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from itertools import count
from urllib.parse import urlencode

import httpx

from benchmarks import fleet
from benchmarks.load import FORM, Case, Contender, basic, post
from benchmarks.peer import SCOPE
from benchmarks.processes import listening
from protocol.chains import parse_chain
from protocol.client import stamp_machine
from protocol.errors import QuathError
from protocol.keys import PublicKey
from protocol.permissions import permissions_for
from protocol.server.records import DAY
from protocol.signatures.digests import content_digest
from protocol.signatures.requests import sign_request
from protocol.suites import SUITES
from protocol.tokens import Token
from tests.support.environment import free_port

SUITE = SUITES["ml-dsa-44"]
CODE = "telemetry"
PERMISSIONS = permissions_for(CODE)
TOKENS_A_DEVICE = 10
AUTHORITY, JSON = "readings.example.org", "application/json"


@contextmanager
def contenders(database_url: str, devices: int, workers: int) -> Iterator[list[Contender]]:
    with fleet.scratch_environment(database_url) as environment:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            caller, issuance = pool.submit(_install, environment, devices).result()
        port = free_port()
        options = "--bind", f"127.0.0.1:{port}", "--workers", str(workers)
        serve = [sys.executable, "-m", "quath_site", "serve", *options]
        with listening(serve, environment, port) as server:
            chain = httpx.get(f"http://127.0.0.1:{port}/api/v1/server-keys/{SUITE.name}")
            stamps = _stamps(devices, parse_chain(chain.content)[-1].key)
            name = f"Quath, {devices:,} devices"
            yield [
                Contender(name, "issue", server, lambda: next(stamps)),
                Contender(name, "check", server, lambda: _check(devices, caller)),
                Contender(name, "verify", server, lambda: _verify(issuance, caller)),
            ]


def _install(environment: dict[str, str], devices: int) -> tuple[str, fleet.Issuance]:
    """Returns the service's Authorization header, and when the tokens were issued."""
    fleet.install(environment)
    from registry.events.actors import operator_actor
    from registry.models import Group
    from registry.operations import permissions, policy, services

    actor, group = operator_actor(), Group.objects.get()
    permissions.set_grant(actor, permissions.define(actor, CODE, [SCOPE]), group, True)
    # A small fleet under this load stamps faster than any real one.
    policy.set_policy(actor, group, {"stamps_per_minute": "100000"})
    service, secret = services.add(actor, "readings", [AUTHORITY])
    tokens = devices * TOKENS_A_DEVICE
    issuance = fleet.seed(
        devices, tokens, suite=SUITE, permissions=PERMISSIONS, tokens_expire_in=DAY
    )
    return basic(str(service.id), secret), issuance


def _check(devices: int, caller: str) -> Case:
    device, protocol_time = random.randrange(devices), random.randrange(TOKENS_A_DEVICE)
    token = fleet.seeded_token(device, protocol_time, SUITE, PERMISSIONS)
    form = f"token={token.to_text()}".encode()
    return Case(post("/api/v1/introspect", form, FORM, caller), _approves(token, "Bearer"))


def _verify(issuance: fleet.Issuance, caller: str) -> Case:
    """A new signed request. It is good once, and for a minute, so a run must be shorter."""
    device, protocol_time = random.randrange(issuance.devices), random.randrange(TOKENS_A_DEVICE)
    token = fleet.seeded_token(device, protocol_time, SUITE, PERMISSIONS)
    age = time.time() - issuance.time_of(device, protocol_time)
    target, digest = f"/readings/{device}?unit=bpm", content_digest(b'{"pulse": 61}')
    headers = sign_request(token, age, "POST", f"https://{AUTHORITY}{target}", digest, JSON).headers
    fields = {"method": "POST", "authority": AUTHORITY, "target": target, "content_type": JSON}
    fields |= {name.lower().replace("-", "_"): value for name, value in headers.items()}
    form = urlencode(fields).encode()
    return Case(post("/api/v1/verify", form, FORM, caller), _approves(token, "Signature"))


def _approves(token: Token, token_type: str) -> Callable[[bytes], bool]:
    subject = str(token.client_id)

    def is_right(body: bytes) -> bool:
        wanted = {"active": True, "sub": subject, "scope": SCOPE, "token_type": token_type}
        return subject.encode() in body and json.loads(body).items() >= wanted.items()

    return is_right


def _stamps(devices: int, server_key: PublicKey) -> Iterator[Case]:
    """Each device in turn, in an order that is not the table's."""
    order = random.sample(range(devices), devices)
    for protocol_time in count(TOKENS_A_DEVICE):
        for place, device in enumerate(order):
            yield _stamp(device, protocol_time, server_key)._replace(sender=place)


def _stamp(device: int, protocol_time: int, server_key: PublicKey) -> Case:
    identity = fleet.device_id(device), fleet.device_key(device, SUITE)
    machine = stamp_machine(*identity, protocol_time, server_key, PERMISSIONS)

    def is_right(body: bytes) -> bool:
        """The signature holds, and decapsulation gives the token that the server approved."""
        machine.recv(body)
        try:
            return machine.poll_result() is not None
        except QuathError:
            return False

    path = f"/api/v1/messages/{SUITE.name}"
    return Case(post(path, machine.poll_transmit() or b"", "application/octet-stream"), is_right)
