import os
import stat
from pathlib import Path
from uuid import uuid4

import pytest

from protocol.administrator.cli import main as quath_admin
from protocol.administrator.holder import load_key
from protocol.device import StorageError
from protocol.device.keyfile import KeyFile
from protocol.host.storage import locked, make_directory, write_private
from protocol.host.timing import Deadline
from tests.support.loopback import listening

pytestmark = pytest.mark.once


class Disk:
    """What POSIX promises of a folder after a power cut, and no more.

    A file holds what it held at its last fsync, and a folder the names that it had at its own.
    Names may also reach the disk early, before the bytes that they lead to.
    """

    def __init__(self, root, monkeypatch, ignored=None):
        root.mkdir()
        self.root, self._synced, self._held = root, {}, []
        self.before_sync = lambda: None

        def fsync(descriptor):
            self.before_sync()
            path = Path(f"/proc/self/fd/{descriptor}").readlink()
            kind = "folder" if path.is_dir() else "file"
            if kind != ignored and path.is_relative_to(root):
                now = self._names(path) if kind == "folder" else path.read_bytes()
                self._synced[self._node(path)] = now

        monkeypatch.setattr(os, "fsync", fsync)

    def after_power_cut(self, path):
        """Each thing that the file may then hold. None is no file."""
        node = self._node(self.root)
        for name in path.relative_to(self.root).parts:
            node = self._synced.get(node, {}).get(name)
        nodes = node, self._node(path) if path.exists() else None
        return {node and self._synced.get(node, b"") for node in nodes}

    def close(self):
        for descriptor in self._held:
            os.close(descriptor)

    def _names(self, folder):
        return {entry.name: self._node(entry) for entry in folder.iterdir()}

    def _node(self, path):
        # Held open, so that no later file is given its number.
        self._held.append(os.open(path, os.O_PATH | os.O_NOFOLLOW))
        return os.fstat(self._held[-1]).st_ino


@pytest.fixture
def disk(request, tmp_path, monkeypatch):
    disk = Disk(tmp_path / "disk", monkeypatch, getattr(request, "param", None))
    yield disk
    disk.close()


def moments_that_strand(disk, memory, home, file):
    """Enrols, stamps and cycles. Counts the power cuts that would lose the key the server wants."""
    credential, stranded = memory.register(), []

    def cut_power():
        wanted = memory.store.clients[credential.client_id].key
        # Until then, the credential can be used again.
        if wanted != credential.private_key.public_key:
            stranded.extend(wanted not in keys_in(data) for data in disk.after_power_cut(file))

    def keys_in(data):
        if not data:
            return []
        (copy := disk.root.parent / "copy.json").write_bytes(data)
        (enrolment,) = KeyFile.read(copy).enrolments
        return [one.key.public_key for one in (enrolment, *enrolment.pending)]

    def network(request, deliver):
        response = deliver(request)
        cut_power()
        return response

    memory.network, disk.before_sync = network, cut_power
    device = memory.device(home)
    device.enroll(credential.to_text())
    device.token()
    device.cycle()
    device.cycle("ml-dsa-65")
    cut_power()
    assert len(stranded) > 10
    return sum(stranded)


def test_no_power_cut_strands_a_device(disk, memory):
    home = disk.root / "state" / "device"
    assert moments_that_strand(disk, memory, home, home / "device.json") == 0


@pytest.mark.parametrize("disk", ["file", "folder"], indirect=True)
def test_the_model_misses_either_sync(disk, memory):
    assert moments_that_strand(disk, memory, disk.root, disk.root / "device.json") > 0


def test_a_folder_that_was_made_and_never_synced_is_synced(disk, memory):
    (home := disk.root / "state" / "device").mkdir(parents=True)
    assert moments_that_strand(disk, memory, home, home / "device.json") == 0


def test_a_key_file_that_is_a_link_stays_on_lasting_storage(disk, memory, home):
    home.mkdir()
    (home / "device.json").symlink_to("../disk/pump.json")
    assert moments_that_strand(disk, memory, home, disk.root / "pump.json") == 0
    assert [path.is_symlink() for path in home.iterdir()] == [True]
    assert stat.S_IMODE((disk.root / "pump.json").stat().st_mode) == 0o600


def test_a_damaged_file_is_set_aside_and_its_link_is_not(disk, memory, home):
    home.mkdir()
    (real := disk.root / "pump.json").write_text("{")
    (home / "device.json").symlink_to(real)
    assert moments_that_strand(disk, memory, home, real) == 0
    assert [path.read_text() for path in disk.root.glob("damaged-*")] == ["{"]


def test_two_homes_that_link_to_one_file_share_a_lock(device, memory, home, tmp_path):
    (other := tmp_path / "other").mkdir()
    (other / "device.json").symlink_to(home / "device.json")
    with locked(home, Deadline(1)), pytest.raises(StorageError, match="locked"):
        memory.device(other, timeout=0.05).token()


def test_a_link_that_leads_nowhere_is_named_and_kept(memory, credential, home):
    home.mkdir()
    (home / "device.json").symlink_to(home.parent / "unmounted" / "device.json")
    for use in (lambda device: device.enroll(credential.to_text()), lambda device: device.token()):
        with pytest.raises(StorageError, match="is it mounted"):
            use(memory.device(home))
    (home / "circle").symlink_to("circle")
    with pytest.raises(StorageError, match="in a circle"):
        write_private(home / "circle", b"")
    assert all(path.is_symlink() for path in home.iterdir())


def test_root_follows_no_link_into_what_its_owner_does_not_own(tmp_path, monkeypatch):
    (target := tmp_path / "theirs").write_bytes(b"kept")
    (link := tmp_path / "link").symlink_to(target)
    lstat = Path.lstat

    def of_a_stranger(path):
        fields = list(lstat(path))
        fields[stat.ST_UID] += 1 if path == link else 0
        return os.stat_result(fields)

    monkeypatch.setattr(Path, "lstat", of_a_stranger)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    with pytest.raises(StorageError, match="root does not follow"):
        write_private(link, b"")
    assert target.read_bytes() == b"kept"


def test_what_quath_admin_has_written_survives(disk, memory, monkeypatch):
    home, out = disk.root / "administrator", disk.root / "labels" / "pump.txt"
    make_directory(out.parent)
    monkeypatch.setenv("QUATH_ADMIN_HOME", str(home))
    assert quath_admin(["keygen", "--suite", "ml-dsa-44"]) == 0
    memory.store.add_administrator(own_id := uuid4(), load_key(home).public_key)
    with listening(memory):
        register = ["register", "--server", memory.url, "--admin-id", str(own_id)]
        assert quath_admin([*register, "--out", str(out)]) == 0
    for path in (out, *home.iterdir()):
        assert disk.after_power_cut(path) == {path.read_bytes()}
