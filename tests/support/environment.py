"""What tests and benchmarks need of the machine. Benchmarks run without pytest."""

import os
import shutil
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic, sleep
from typing import Any
from unittest import SkipTest
from urllib.parse import urlsplit
from uuid import uuid4

import psycopg

ROOT = Path(__file__).resolve().parents[2]


def forget_installation() -> None:
    """So that no test can touch the developer's own installation."""
    for name in list(os.environ):
        if name.startswith(("QUATH_", "DATABASE_URL", "REDIS_URL", "CELERY_")):
            del os.environ[name]


def free_port() -> int:
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return int(listener.getsockname()[1])


def wait_for(condition: Callable[[], Any], what: str, timeout: float = 90) -> Any:
    """The condition's first true value."""
    deadline = monotonic() + timeout
    while not (value := condition()):
        assert monotonic() < deadline, f"timed out waiting for {what}"
        sleep(0.05)
    return value


def program(*names: str) -> str:
    """The path of the first of these that is installed. Without one, the test skips."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    raise SkipTest(f"{names[0]} is not installed")


def postgres_server() -> str:
    """The URL of a server on which tests may create databases. Without one, the test skips."""
    if url := os.environ.get("TEST_DATABASE_URL") or os.environ.get("TEST_POSTGRES_URL"):
        return url
    raise SkipTest("no PostgreSQL: set TEST_POSTGRES_URL")


@contextmanager
def scratch_database(server_url: str) -> Iterator[str]:
    """The URL of a new, empty database, which is dropped afterwards."""
    name = f"quath_test_{uuid4().hex}"
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    try:
        yield urlsplit(server_url)._replace(path=f"/{name}").geturl()
    finally:
        with psycopg.connect(server_url, autocommit=True) as connection:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
