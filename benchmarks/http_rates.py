"""Level 1 stamps and checks a second, from a whole `quath serve`: sweeps and sealing run too."""

import json
import os
import random
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import httpx

from benchmarks import keyed_fleet as fleet
from benchmarks.load import FORM, Case, Contender, basic, post
from benchmarks.peer import SCOPE
from benchmarks.processes import free_port, listening
from protocol.chains import parse_chain
from protocol.client import stamp_machine
from protocol.errors import QuathError
from protocol.keys import PrivateKey, PublicKey

_QUATH = [sys.executable, "-m", "quath_site"]


@contextmanager
def contenders(database_url: str, devices: int, workers: int) -> Iterator[list[Contender]]:
    with tempfile.TemporaryDirectory() as home:
        inherited = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
        environment = inherited | {"QUATH_HOME": home, "DATABASE_URL": database_url}
        caller = _install(environment, devices)
        port = free_port()
        serve = [*_QUATH, "serve", "--bind", f"127.0.0.1:{port}", "--workers", str(workers)]
        with listening(serve, environment, port) as server:
            chain = httpx.get(f"http://127.0.0.1:{port}/api/v1/server-keys/{fleet.SUITE.name}")
            stamps = _stamps(devices, parse_chain(chain.content)[-1].key)
            name = f"Quath, {devices:,} devices"
            yield [
                Contender(name, "issue", server, lambda: next(stamps)),
                Contender(name, "check", server, lambda: _check(devices, caller)),
            ]


def _install(environment: dict[str, str], devices: int) -> str:
    """Returns the service's Authorization header."""

    def quath(*arguments: str) -> Any:
        return json.loads(subprocess.check_output([*_QUATH, *arguments], env=environment))

    key_file = Path(environment["QUATH_HOME"], "factory.pub")
    key_file.write_bytes(PrivateKey.generate(fleet.SUITE).public_key.raw)
    options = ("--suite", fleet.SUITE.name, "--public-key", str(key_file))
    administrator = quath("add_administrator", "factory", *options)
    quath("add_permission", fleet.CODE, "--scope", SCOPE)
    service = quath("add_service", "readings")
    fleet.seed(environment["DATABASE_URL"], devices, administrator["id"])
    return basic(service["client_id"], service["client_secret"])


def _check(devices: int, caller: str) -> Case:
    token = fleet.seeded_token(random.randrange(devices), random.randrange(fleet.TOKENS_A_DEVICE))

    def is_right(body: bytes) -> bool:
        claims = json.loads(body)
        wanted = {"active": True, "sub": str(token.client_id), "scope": SCOPE}
        return bool(claims.items() >= wanted.items())

    return post("/api/v1/introspect", f"token={token.to_text()}".encode(), FORM, caller), is_right


def _stamps(devices: int, server_key: PublicKey) -> Iterator[Case]:
    """Each device in turn, in an order that is not the table's."""
    order = random.sample(range(devices), devices)
    for protocol_time in count(fleet.TOKENS_A_DEVICE):
        for device in order:
            yield _stamp(device, protocol_time, server_key)


def _stamp(device: int, protocol_time: int, server_key: PublicKey) -> Case:
    identity = fleet.device_id(device), fleet.device_key(device)
    machine = stamp_machine(*identity, protocol_time, server_key, fleet.PERMISSIONS)

    def is_right(body: bytes) -> bool:
        """The signature holds, and decapsulation gives the token that the server approved."""
        machine.recv(body)
        try:
            return machine.poll_result() is not None
        except QuathError:
            return False

    path = f"/api/v1/messages/{fleet.SUITE.name}"
    return post(path, machine.poll_transmit() or b"", "application/octet-stream"), is_right
