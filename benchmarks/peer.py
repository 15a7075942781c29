"""Grants and introspections a second for django-oauth-toolkit."""

import hashlib
import json
import os
import random
import subprocess
import sys
from collections.abc import Callable

from benchmarks.load import FORM, Load, Rate, basic, measure, post
from benchmarks.processes import free_port, listening

CLIENT_ID, CLIENT_SECRET, SCOPE = "bench", "s" * 64, "readings:write"
# It gets whichever of these is quickest for each route.
THREAD_COUNTS = (1, 4)


def seeded_token(number: int) -> str:
    """Token 0 may introspect."""
    return hashlib.sha256(str(number).encode()).hexdigest()[:30]


def rates(database_url: str, tokens: int, load: Load) -> dict[str, Rate]:
    environment = os.environ | {"DATABASE_URL": database_url}
    environment.pop("DJANGO_SETTINGS_MODULE", None)
    seed = [sys.executable, "-m", "benchmarks.peer_site", str(tokens)]
    subprocess.run(seed, env=environment, check=True)
    grants, checks = [], []
    for threads in THREAD_COUNTS:
        port = free_port()
        options = f"--interface wsgi --http 1 --no-ws --log-level error --port {port}"
        options += f" --workers {load.workers} --blocking-threads {threads}"
        command = [sys.executable, "-m", "granian", *options.split()]
        with listening([*command, "benchmarks.peer_site:application"], environment, port):
            grants.append(_grants(port, load))
            for caller in (basic(CLIENT_ID, CLIENT_SECRET), f"Bearer {seeded_token(0)}"):
                checks.append(_checks(port, caller, tokens, load))
    return {"issue": max(grants), "check": max(checks)}


def _grants(port: int, load: Load) -> Rate:
    request = post(
        "/token/", b"grant_type=client_credentials", FORM, basic(CLIENT_ID, CLIENT_SECRET)
    )

    def is_right(body: bytes) -> bool:
        grant = json.loads(body)
        return bool(grant["access_token"]) and grant["scope"] == SCOPE

    return measure(port, lambda: (request, is_right), load)


def _checks(port: int, caller: str, tokens: int, load: Load) -> Rate:
    def is_right(body: bytes) -> bool:
        claims = json.loads(body)
        return claims["active"] is True and claims["scope"] == SCOPE

    def check() -> tuple[bytes, Callable[[bytes], bool]]:
        form = f"token={seeded_token(random.randint(1, tokens))}".encode()
        return post("/introspect/", form, FORM, caller), is_right

    return measure(port, check, load)
