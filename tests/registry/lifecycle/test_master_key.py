import stat
import threading
from pathlib import Path

import pytest
from django.core.management import CommandError
from django.db import connection

from registry.errors import MasterKeyError
from registry.keys import vault
from registry.models import Event, Secret
from registry.operations import master_key


@pytest.fixture(autouse=True)
def key_file(installed, settings, tmp_path):
    """A copy, since other tests share the installation's."""
    path = tmp_path / "master.key"
    path.write_bytes(settings.QUATH_MASTER_KEY_FILE.read_bytes())
    settings.QUATH_MASTER_KEY_FILE = path
    return path


def opened():
    return {secret.name: vault.get(secret.name) for secret in Secret.objects.all()}


def test_the_old_key_opens_nothing_afterwards(quath, key_file):
    before, old_keys, old_text = opened(), vault.master_keys(), key_file.read_text()
    result = quath("rotate_master_key", "--reason", "Yearly")
    assert opened() == before
    assert len(vault.master_keys()) == 1
    for secret in Secret.objects.all():
        with pytest.raises(MasterKeyError):
            vault.unseal(secret, old_keys)
    retired = Path(result["retired_key_file"])
    assert retired.read_text() == old_text
    assert {stat.S_IMODE(path.stat().st_mode) for path in (retired, key_file)} == {0o600}
    assert Event.objects.get(action="server.rotate_master_key").reason == "Yearly"


@pytest.mark.parametrize(
    ("module", "name", "calls"),
    [*((master_key, "write_private", calls) for calls in range(3)), (vault, "seal", 2)],
)
def test_an_interruption_loses_nothing(operator, monkeypatch, module, name, calls):
    old_keys, real, allowed = vault.master_keys(), getattr(module, name), iter(range(calls))

    def interrupted(*arguments):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(module, name, interrupted)
        master_key.rotate(operator)
    vault.put("meanwhile", b"value")
    before = opened()
    master_key.rotate(operator)
    assert opened() == before
    assert len(vault.master_keys()) == 1
    assert vault.master_keys() != old_keys
    assert Event.objects.filter(action="server.rotate_master_key").count() == 1


def test_secrets_are_written_and_read_during_rotations(transactional_db, operator):
    stop, written, failures = threading.Event(), [], []

    def write():
        try:
            while not stop.wait(0.002):
                vault.put(name := f"secret {len(written)}", b"value")
                written.append(vault.get(name))
        except Exception as error:
            failures.append(error)
        finally:
            connection.close()

    (writer := threading.Thread(target=write)).start()
    try:
        while len(written) < 30 and writer.is_alive():
            master_key.rotate(operator)
    finally:
        stop.set()
        writer.join()
    assert failures == []
    assert list(opened().values()).count(b"value") == len(written)


def test_a_supplied_key(clock, quath, settings, key_file):
    old, new = key_file.read_text(), vault.master_key_text([vault.new_master_key()])
    settings.QUATH_MASTER_KEY_IS_SUPPLIED, settings.QUATH_MASTER_KEY_TEXT = True, old
    with pytest.raises(CommandError, match="put a new one"):
        quath("rotate_master_key")
    master_key.declare_held_key()

    # One node has both keys, and what it writes is still good for a node that has only the old.
    settings.QUATH_MASTER_KEY_TEXT = f"{new},{old}"
    vault.put("meanwhile", b"value")
    with pytest.raises(CommandError, match="running without the new key"):
        quath("rotate_master_key")
    settings.QUATH_MASTER_KEY_TEXT = old
    before = opened()

    clock.shift(21)
    settings.QUATH_MASTER_KEY_TEXT = f"{new},{old}"
    assert [quath("rotate_master_key")["resealed"] for _ in range(2)] == [len(before), 0]
    settings.QUATH_MASTER_KEY_TEXT = old
    with pytest.raises(MasterKeyError):
        vault.put("under a retired key", b"value")
    settings.QUATH_MASTER_KEY_TEXT = new
    assert opened() == before
    assert key_file.read_text() == old
