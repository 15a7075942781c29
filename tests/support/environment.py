import os
import shutil
import socket
from contextlib import contextmanager
from pathlib import Path
from time import monotonic, sleep
from urllib.parse import urlsplit
from uuid import uuid4

import psycopg
import pytest

ROOT = Path(__file__).resolve().parents[2]


def forget_installation():
    """So that no test can touch the developer's own installation."""
    for name in list(os.environ):
        if name.startswith(("QUATH_", "DATABASE_URL", "REDIS_URL", "CELERY_")):
            del os.environ[name]


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def wait_for(condition, what, timeout=90):
    """The condition's first true value."""
    deadline = monotonic() + timeout
    while not (value := condition()):
        assert monotonic() < deadline, f"timed out waiting for {what}"
        sleep(0.05)
    return value


def program(*names):
    """The path of the first of these that is installed. Without one, the test skips."""
    path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
    for name in names:
        if found := shutil.which(name, path=path):
            return found
    pytest.skip(f"{names[0]} is not installed")


def postgres_server():
    """The URL of a server on which tests may create databases. Without one, the test skips."""
    url = os.environ.get("TEST_DATABASE_URL") or os.environ.get("TEST_POSTGRES_URL")
    return url or pytest.skip("no PostgreSQL: set TEST_POSTGRES_URL")


@contextmanager
def scratch_database(server_url):
    """The URL of a new, empty database, which is dropped afterwards."""
    name = f"quath_test_{uuid4().hex}"
    with psycopg.connect(server_url, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    try:
        yield urlsplit(server_url)._replace(path=f"/{name}").geturl()
    finally:
        with psycopg.connect(server_url, autocommit=True) as connection:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
