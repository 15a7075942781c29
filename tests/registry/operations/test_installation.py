import pytest
from django.db.migrations.recorder import MigrationRecorder

from protocol.suites import SUITES
from registry.errors import MasterKeyError, OperationError
from registry.keys import server_keys, vault
from registry.models import Event, Secret, ServerKey
from registry.operations import installation


def test_the_master_key_is_private_and_server_keys_are_sealed_under_it(installed, settings):
    assert settings.QUATH_MASTER_KEY_FILE.stat().st_mode & 0o777 == 0o600
    public = server_keys.current_key(SUITES["ml-dsa-44"])
    seed = server_keys.private_key(public.suite, public.fingerprint.hex()).secret
    assert not any(seed in bytes(secret.sealed) for secret in Secret.objects.all())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot be read"),
        ("", "damaged"),
        ("quath-master-1:short", "damaged"),
        (vault.master_key_text([bytes(32)]), "wrong master key"),
    ],
)
def test_a_wrong_or_missing_master_key_makes_no_new_keys(
    installed, settings, tmp_path, content, cause
):
    path = settings.QUATH_MASTER_KEY_FILE = tmp_path / "master.key"
    settings.QUATH_SUITES = tuple(SUITES.values())
    if content is not None:
        path.write_text(content)
    with pytest.raises(MasterKeyError, match=cause):
        installation.prepare()
    assert ServerKey.objects.count() == 3
    assert path.exists() == (content is not None)


def test_a_sealed_value_does_not_open_under_another_name(installed):
    vault.put("first", b"value")
    Secret.objects.filter(name="first").update(name="second")
    with pytest.raises(MasterKeyError, match="damaged"):
        vault.get("second")


def test_a_newer_release_s_database_is_refused(installed):
    MigrationRecorder.Migration.objects.create(app="registry", name="9999_future")
    with pytest.raises(OperationError, match="newer version"):
        installation.prepare()


def test_an_upgrade_leaves_an_event(operator):
    with installation.upgrading(operator):
        pass
    with installation.upgrading(operator):
        MigrationRecorder.Migration.objects.create(app="registry", name="9999_future")
    assert "9999_future" in Event.objects.get(action="server.upgrade").details
