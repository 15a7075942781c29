"""Grants and introspections a second for django-oauth-toolkit."""

import hashlib
import json
import os
import random
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from benchmarks.load import FORM, Case, Contender, basic, post
from benchmarks.processes import listening
from tests.support.environment import free_port, scratch_database

CLIENT_ID, CLIENT_SECRET, SCOPE = "bench", "s" * 64, "readings:write"
_APPLICATION = "benchmarks.peer_site:application"


def seeded_token(number: int) -> str:
    """Token 0 may introspect."""
    return hashlib.sha256(str(number).encode()).hexdigest()[:30]


@contextmanager
def contenders(
    database_url: str, tokens: int, workers: int, every_set_up: bool
) -> Iterator[list[Contender]]:
    """The peer in each set-up that might be its fastest, or in the one that usually is."""
    callers = {"Basic": basic(CLIENT_ID, CLIENT_SECRET)}
    if every_set_up:
        callers["Bearer"] = f"Bearer {seeded_token(0)}"
    found = []
    with ExitStack() as stack:
        url = stack.enter_context(scratch_database(database_url))
        environment = os.environ | {"DATABASE_URL": url}
        environment.pop("DJANGO_SETTINGS_MODULE", None)
        seed = [sys.executable, "-m", "benchmarks.peer_site", str(tokens)]
        subprocess.run(seed, env=environment, check=True)
        for threads in (1, 4) if every_set_up else (1,):
            port, name = free_port(), f"peer, threads={threads}"
            options = f"--interface wsgi --http 1 --no-ws --log-level error --port {port}"
            options += f" --workers {workers} --blocking-threads {threads}"
            command = [sys.executable, "-m", "granian", *options.split(), _APPLICATION]
            server = stack.enter_context(listening(command, environment, port))
            found.append(Contender(name, "issue", server, partial(_grant, callers["Basic"])))
            found += [
                Contender(f"{name}, {scheme}", "check", server, partial(_check, caller, tokens))
                for scheme, caller in callers.items()
            ]
        yield found


def _grant(caller: str) -> Case:
    def is_right(body: bytes) -> bool:
        grant = json.loads(body)
        return bool(grant["access_token"]) and grant["scope"] == SCOPE

    return Case(post("/token/", b"grant_type=client_credentials", FORM, caller), is_right)


def _check(caller: str, tokens: int) -> Case:
    def is_right(body: bytes) -> bool:
        claims = json.loads(body)
        return claims["active"] is True and claims["scope"] == SCOPE

    form = f"token={seeded_token(random.randint(1, tokens))}".encode()
    return Case(post("/introspect/", form, FORM, caller), is_right)
