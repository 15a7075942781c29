"""The protocol works alone: with no Django, database or network."""

import subprocess
import sys
from pathlib import Path

import pytest

from protocol.errors import Malformed
from protocol.server.exchange import answer_message
from protocol.server.memory import MemoryStore
from protocol.suites import SUITES
from tests.rules.in_memory import MemoryServer
from tests.rules.server import stranger

ROOT = Path(__file__).parents[2]
# A name that is None in sys.modules cannot be imported.
WITHOUT_DJANGO = """
import sys
sys.modules.update(dict.fromkeys(["django", "rest_framework", "celery", "registry", "quath_site"]))
"""

pytestmark = pytest.mark.once


def run_without_django(code):
    command = [sys.executable, "-c", WITHOUT_DJANGO + code]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_module_imports_without_django():
    imported = run_without_django("""
import importlib, pkgutil, protocol
for module in pkgutil.walk_packages(protocol.__path__, "protocol."):
    if module.name != "protocol.service.drf":
        print(importlib.import_module(module.name).__name__)
""")

    assert {"protocol.server.exchange", "protocol.device.device"} <= set(imported.split())


def test_the_example_runs():
    output = run_without_django("from docs.examples.embed import main; main()")

    assert "8,622 bytes" in output
    assert "6,516 bytes" in output
    assert "The token is active, with scope readings:write" in output


def test_a_suite_that_is_not_enabled_changes_nothing():
    server, suite = MemoryServer(), SUITES["slh-dsa-128f"]
    request = server.register_request(stranger(suite))

    with pytest.raises(Malformed):
        answer_message(server.store, suite, bytes(request), server.now)
    assert not server.store.clients


def test_the_memory_store_keeps_administrators_ids_and_keys_unique():
    store, first, second = MemoryStore(), stranger(), stranger()
    store.add_administrator(first.id, first.key.public_key)

    for administrator_id, key in ((first.id, second.key), (second.id, first.key)):
        with pytest.raises(Malformed):
            store.add_administrator(administrator_id, key.public_key)
