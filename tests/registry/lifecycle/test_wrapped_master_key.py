"""The master key under a PKCS#11 token."""

import json
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

import httpx
import pkcs11
import pytest
from django.core.checks import run_checks
from django.core.management import CommandError

from protocol.device import Device
from registry.errors import MasterKeyError
from registry.keys import vault
from registry.keys.hsm import TokenError, readers, visit, wrapping
from registry.models import Event, Secret
from registry.operations import master_key
from tests.support.server import installation
from tests.support.softhsm import PIN, SoftHsm

pytestmark = [pytest.mark.once, pytest.mark.slow]


@pytest.fixture(scope="module")
def hsm(tmp_path_factory):
    return SoftHsm(tmp_path_factory.mktemp("softhsm"))


@pytest.fixture(autouse=True)
def key_file(hsm, installed, settings, tmp_path, monkeypatch):
    """A bare key of this test's own, and a token that is named but not yet used."""
    monkeypatch.setenv("SOFTHSM2_CONF", str(hsm.configuration))
    monkeypatch.setattr(wrapping, "PAUSE_SECONDS", 0)
    path = tmp_path / "master.key"
    path.write_bytes(settings.QUATH_MASTER_KEY_FILE.read_bytes())
    settings.QUATH_HOME, settings.QUATH_MASTER_KEY_FILE = tmp_path, path
    settings.QUATH_PKCS11_FOLDER = tmp_path
    settings.QUATH_MASTER_KEY_PKCS11 = hsm.uri()
    return path


@pytest.fixture
def visits(monkeypatch):
    real, made = wrapping._run, []
    monkeypatch.setattr(wrapping, "_run", lambda request: made.append(1) or real(request))
    return made


def restart():
    wrapping._opened.clear()
    readers.join()


def opened():
    return {secret.name: vault.get(secret.name) for secret in Secret.objects.all()}


def warned():
    return "quath.W020" in {finding.id for finding in run_checks(tags=["quath"])}


def test_into_the_token_on_to_another_key_and_out(quath, hsm, settings, key_file, tmp_path):
    before = opened()
    assert warned()
    assert quath("rotate_master_key")["wrapped"]
    assert not warned()
    for file in (key_file, *tmp_path.glob("retired-*")):
        assert file.read_text().startswith(vault.WRAPPED_PREFIX)
        assert vault.KEY_PREFIX not in file.read_text()

    spare = hsm.uri("id=%FFspare;type=secret-key", f"pin-value={quote(PIN)}")
    settings.QUATH_MASTER_KEY_PKCS11 = spare
    with pytest.raises(TokenError, match="did not wrap this"):
        opened()
    settings.QUATH_MASTER_KEY_PKCS11 = f"{spare} {hsm.uri()}"
    restart()
    quath("rotate_master_key")
    settings.QUATH_MASTER_KEY_PKCS11 = ""
    with pytest.raises(TokenError, match="set QUATH_MASTER_KEY_PKCS11"):
        opened()

    settings.QUATH_MASTER_KEY_PKCS11 = spare
    assert not quath("rotate_master_key", "--unwrapped")["wrapped"]
    settings.QUATH_MASTER_KEY_PKCS11 = ""
    assert opened() == before
    events = Event.objects.filter(action="server.rotate_master_key").order_by("id")
    assert [json.loads(one.details)["after"]["wrapped"] for one in events] == [True, True, False]


@pytest.mark.parametrize("leaving", [False, True])
@pytest.mark.parametrize(
    ("module", "name", "calls"),
    [*((master_key, "write_private", calls) for calls in range(3)), (vault, "seal", 2)],
)
def test_an_interruption_loses_nothing(operator, monkeypatch, leaving, module, name, calls):
    before, real, allowed = opened(), getattr(module, name), iter(range(calls))
    if leaving:
        master_key.rotate(operator)

    def interrupted(*arguments):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        return real(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(module, name, interrupted)
        master_key.rotate(operator, unwrapped=leaving)
    restart()
    assert opened() == before
    # After the last step but one, the operator thinks better of it.
    unwrapped = leaving != (calls == 1)
    master_key.rotate(operator, unwrapped=unwrapped)
    assert opened() == before
    assert len(vault.master_keys()) == 1
    assert vault.is_wrapped() != unwrapped


def test_a_key_that_several_nodes_are_given(quath, settings, key_file):
    before, old = opened(), key_file.read_text()
    settings.QUATH_MASTER_KEY_IS_SUPPLIED = True
    bare = vault.master_key_text([bytes(32)])
    key_file.write_text(bare + old)
    with pytest.raises(CommandError, match="quath new_master_key"):
        quath("rotate_master_key")
    new = quath("new_master_key")["master_key"]
    key_file.write_text(f"{new}\n{old}")
    assert quath("rotate_master_key")["wrapped"]
    settings.QUATH_MASTER_KEY_TEXT = new
    restart()
    assert opened() == before
    settings.QUATH_MASTER_KEY_TEXT = new[:-5]
    with pytest.raises(MasterKeyError, match="damaged"):
        opened()
    settings.QUATH_MASTER_KEY_TEXT = f"{bare},{new}"
    quath("rotate_master_key", "--unwrapped")
    settings.QUATH_MASTER_KEY_TEXT, settings.QUATH_MASTER_KEY_PKCS11 = bare, ""
    assert opened() == before


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("ward%207", "other", "absent"),
        ("object=quath", "object=other", "no AES key"),
        ("object=quath", "object=loose", "non-extractable"),
        ("object=quath", "object=short", "AES-256"),
        (".so&", ".so;pin-value=4711&", "cannot be loaded"),
        ("quath?", "quath&pin-value=4711?", "no AES key"),
        ("quath?", "quath;4711?", "unknown"),
        ("quath?", "quath;type=private?", "secret key"),
        (";object=quath", "", "object or id"),
        ("pkcs11:", "4711:", "start with"),
        ("module-path=/", "module-path=", "full path"),
        ("module-path", "module-name", "not module-name"),
        ("&pin-source", "&pin-value=4711&pin-source", "either"),
        ("pin-source=file:", "pin-source=/4711", "cannot be read"),
    ],
)
def test_a_wrong_uri_changes_nothing_and_shows_no_pin(
    operator, hsm, settings, key_file, old, new, cause
):
    text = key_file.read_text()
    settings.QUATH_MASTER_KEY_PKCS11 = hsm.uri().replace(old, new, 1)
    with pytest.raises(TokenError, match=cause) as raised:
        master_key.rotate(operator)
    assert "4711" not in str(raised.value)
    assert key_file.read_text() == text


def test_a_wrong_pin_is_tried_once(operator, hsm, settings, tmp_path, visits):
    master_key.rotate(operator)
    (pin := tmp_path / "pin").write_text("pin-4712")
    settings.QUATH_MASTER_KEY_PKCS11 = hsm.uri(pin=f"pin-source={pin}")
    visits.clear()
    with ThreadPoolExecutor(4) as pool:
        errors = [one.exception() for one in [pool.submit(vault.master_keys) for _ in range(6)]]
    assert all("refused the PIN" in str(one) and "pin-4712" not in str(one) for one in errors)
    assert len(visits) == 1
    pin.write_bytes(f"{PIN}\r\n".encode("utf-16"))
    assert opened()
    assert len(visits) == 2


def test_the_last_try_of_a_pin_is_not_used(monkeypatch):
    """SoftHSM never counts down, so this token is a fake."""
    token = SimpleNamespace(flags=pkcs11.TokenFlag.USER_PIN_FINAL_TRY)
    monkeypatch.setattr(pkcs11, "lib", lambda _: SimpleNamespace(get_tokens=lambda **_: [token]))
    monkeypatch.setattr(visit, "_attributes", lambda *_: {})
    with pytest.raises(Exception, match="FinalTry"):
        visit._find_token({"module": "", "token": []})


def test_a_silent_token_is_not_asked_at_every_request(operator, monkeypatch, visits):
    master_key.rotate(operator)
    restart()
    visits.clear()
    monkeypatch.setattr(wrapping, "TIMEOUT_SECONDS", 0.001)
    monkeypatch.setattr(wrapping, "PAUSE_SECONDS", 600)
    for _ in range(3):
        with pytest.raises(TokenError, match="does not answer"):
            opened()
    assert len(visits) == 1


def test_a_token_out_of_reach_is_not_taken_for_a_lost_key(quath, hsm, settings):
    quath("rotate_master_key")
    before = opened()
    settings.QUATH_MASTER_KEY_PKCS11 = hsm.uri("token=unplugged;object=quath")
    with pytest.raises(CommandError, match=r"absent.*move the wrapped"):
        quath("after_lost_master_key", "--reason", "Unplugged", "--yes")
    settings.QUATH_MASTER_KEY_PKCS11 = hsm.uri()
    assert opened() == before


def test_an_export_is_private_and_recorded(quath, tmp_path):
    quath("rotate_master_key")
    result = quath("export_master_key", copy := tmp_path / "safe.key")
    assert copy.read_text() == vault.master_key_text([bytes([*vault.master_keys()[0]])])
    assert stat.S_IMODE(copy.stat().st_mode) == 0o600
    assert json.loads(Event.objects.get(action="server.export_master_key").details) == result
    with pytest.raises(CommandError, match="already exists"):
        quath("export_master_key", copy)


def test_a_running_server_and_the_loss_of_its_token(hsm, tmp_path):
    token = {"QUATH_MASTER_KEY_PKCS11": hsm.uri(), "DATABASE_URL": ""}
    backup, copy = tmp_path / "backup.zip", tmp_path / "safe.key"
    with installation(tmp_path / "first", **token) as server:
        server.start(workers=2)
        assert (server.home / "master.key").read_text().startswith(vault.WRAPPED_PREFIX)
        device = Device(tmp_path / "device")
        device.enroll(server.register().to_text())

        spare = hsm.uri("object=spare")
        server.environment["QUATH_MASTER_KEY_PKCS11"] = f"{spare} {hsm.uri()}"
        assert "Restart it with this one" in server.run("rotate_master_key").stderr
        server.environment |= token
        server.quath("rotate_master_key")
        # The forks have never seen this key.
        with ThreadPoolExecutor(6) as pool:
            answers = pool.map(lambda _: httpx.get(f"{server.url}/readyz", timeout=60), range(12))
        assert {answer.status_code for answer in answers} == {200}
        server.quath("backup", backup)
        server.quath("export_master_key", copy)
        assert "pin-4711" not in server.log.read_text()

    with installation(tmp_path / "second", **token) as second:
        second.quath("restore", backup)
        assert (second.home / "master.key").read_text().startswith(vault.WRAPPED_PREFIX)

    (empty := tmp_path / "empty.conf").write_text(f"directories.tokendir = {tmp_path}/device\n")
    with installation(tmp_path / "third", **token, SOFTHSM2_CONF=str(empty)) as third:
        assert "no installation" in third.run("export_master_key", tmp_path / "none").stderr
        (line,) = third.run("restore", backup).stderr.splitlines()
        assert "absent" in line
        del third.environment["QUATH_MASTER_KEY_PKCS11"]
        third.environment["QUATH_MASTER_KEY_FILE"] = str(copy)
        third.quath("restore", backup)
        del third.environment["QUATH_MASTER_KEY_FILE"]
        Path(third.home, "master.key").write_text(copy.read_text())
        third.quath("release_devices", "--even-if-cycled")
        assert Device(device.home, server_url=third.start().url).token()


def test_a_break_in_leaves_no_key_bare(quath, key_file, tmp_path):
    quath("rotate_master_key")
    before, stolen = opened(), vault.master_keys()
    quath("after_break_in", "--reason=drill", "--yes")
    restart()
    assert set(opened().values()) & set(before.values()) == {b""}
    assert not set(stolen) & set(vault.master_keys())
    for file in (key_file, *tmp_path.glob("retired-*")):
        assert file.read_text().startswith(vault.WRAPPED_PREFIX)
        assert vault.KEY_PREFIX not in file.read_text()


def test_a_lost_token_is_given_up_only_on_purpose(quath, hsm, settings, key_file, tmp_path):
    command = "after_lost_master_key", "--reason=drill", "--yes"
    quath("rotate_master_key")
    sealed = set(map(bytes, Secret.objects.values_list("sealed", flat=True)))
    settings.QUATH_MASTER_KEY_PKCS11 = hsm.uri("token=gone;object=quath")
    restart()
    with pytest.raises(CommandError, match="away, unset QUATH_MASTER_KEY_PKCS11"):
        quath(*command)
    key_file.rename(tmp_path / "moved.key")
    with pytest.raises(CommandError, match="token"):
        quath(*command)
    assert set(map(bytes, Secret.objects.values_list("sealed", flat=True))) == sealed

    settings.QUATH_MASTER_KEY_PKCS11 = hsm.uri("token=ward%207;object=spare")
    quath(*command)
    restart()
    assert opened() and vault.is_wrapped()
