import json
import zipfile

import pytest
from django.utils import timezone

from registry.errors import OperationError
from registry.restoring import archive

pytestmark = pytest.mark.once
CONTENT = b"a database"


@pytest.fixture
def backup(tmp_path):
    (tmp_path / "database").write_bytes(CONTENT)
    with (tmp_path / "backup").open("wb") as file:
        archive.write(file, tmp_path / "database", "key\n", timezone.now())
    (tmp_path / "out").mkdir()
    return tmp_path / "backup"


def unpacked(backup):
    folder = backup.with_name("out")
    for file in folder.iterdir():
        file.unlink()
    archive.unpack(backup, folder)
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def rewrite(backup, **changes):
    with zipfile.ZipFile(backup) as old:
        members = {name: old.read(name) for name in old.namelist()}
    members["manifest.json"] = json.dumps(json.loads(members["manifest.json"]) | changes)
    with zipfile.ZipFile(backup, "w") as new:
        for name, data in members.items():
            new.writestr(name, data)


def test_any_damaged_byte_is_refused_or_harmless(backup):
    good, whole = unpacked(backup), backup.read_bytes()
    assert good == {"quath.sqlite3": CONTENT, "master.key": b"key\n"}
    for at in range(len(whole)):
        flipped = whole[:at] + bytes([whole[at] ^ 0xFF]) + whole[at + 1 :]
        for damaged in [flipped] if at % 10 else [flipped, whole[:at]]:
            backup.write_bytes(damaged)
            try:
                assert unpacked(backup) == good
            except OperationError as error:
                assert "damaged" in str(error) or "less room" in str(error)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"version": 2}, "newer version"),
        ({"version": "1"}, "damaged"),
        ({"format": "other"}, "not a Quath backup"),
        ({"sha256": {"quath.sqlite3": "00"}}, "damaged"),
        ({"sha256": None}, "damaged"),
    ],
)
def test_the_manifest_is_checked(backup, changes, cause):
    rewrite(backup, **changes)
    with pytest.raises(OperationError, match=cause):
        unpacked(backup)
