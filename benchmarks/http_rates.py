"""Level 1 stamps and checks a second, from a whole `quath serve`: sweeps and sealing run too."""

import json
import multiprocessing
import random
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from itertools import count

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
from protocol.suites import SUITES
from tests.support.environment import free_port

SUITE = SUITES["ml-dsa-44"]
CODE = "telemetry"
PERMISSIONS = permissions_for(CODE)
TOKENS_A_DEVICE = 10


@contextmanager
def contenders(database_url: str, devices: int, workers: int) -> Iterator[list[Contender]]:
    with fleet.scratch_environment(database_url) as environment:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            caller = pool.submit(_install, environment, devices).result()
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
            ]


def _install(environment: dict[str, str], devices: int) -> str:
    """Returns the service's Authorization header."""
    fleet.install(environment)
    from registry.events.actors import operator_actor
    from registry.models import Group
    from registry.operations import permissions, policy, services

    actor, group = operator_actor(), Group.objects.get()
    permissions.set_grant(actor, permissions.define(actor, CODE, [SCOPE]), group, True)
    # A small fleet under this load stamps faster than any real one.
    policy.set_policy(actor, group, {"stamps_per_minute": "100000"})
    service, secret = services.add(actor, "readings")
    tokens = devices * TOKENS_A_DEVICE
    fleet.seed(devices, tokens, suite=SUITE, permissions=PERMISSIONS, tokens_expire_in=DAY)
    return basic(str(service.id), secret)


def _check(devices: int, caller: str) -> Case:
    device, protocol_time = random.randrange(devices), random.randrange(TOKENS_A_DEVICE)
    token = fleet.seeded_token(device, protocol_time, SUITE, PERMISSIONS)
    subject = str(token.client_id)

    def is_right(body: bytes) -> bool:
        wanted = {"active": True, "sub": subject, "scope": SCOPE}
        return subject.encode() in body and json.loads(body).items() >= wanted.items()

    form = f"token={token.to_text()}".encode()
    return Case(post("/api/v1/introspect", form, FORM, caller), is_right)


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
