"""A disk that can fill up: a small tmpfs or, where none can be mounted, a limit on file size."""

import errno
import os
import resource
import shutil
import subprocess
from contextlib import contextmanager


class Disk:
    def __init__(self, folder, is_mounted):
        self.folder, self.is_mounted = folder, is_mounted

    @contextmanager
    def full(self, pids=()):
        """Yields the prefix for any new command that is to feel it."""
        if self.is_mounted:
            self._fill()
            try:
                yield []
            finally:
                (self.folder / "ballast").unlink()
            return
        usual = resource.getrlimit(resource.RLIMIT_FSIZE)
        for pid in pids:
            resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, usual[1]))
        try:
            yield ["sh", "-c", 'ulimit -f 0; exec "$@"', "sh"]
        finally:
            for pid in pids:
                resource.prlimit(pid, resource.RLIMIT_FSIZE, usual)

    def _fill(self):
        with (self.folder / "ballast").open("wb", buffering=0) as ballast:
            try:
                while True:
                    ballast.write(bytes(2**20))
            except OSError as error:
                assert error.errno == errno.ENOSPC


@contextmanager
def small_disk(folder, megabytes):
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder]
    may_mount = shutil.which("mount") and not os.environ.get("FAULTS_NO_MOUNT")
    is_mounted = bool(may_mount) and subprocess.run(mount, capture_output=True).returncode == 0
    try:
        yield Disk(folder, is_mounted)
    finally:
        if is_mounted:
            subprocess.run(["umount", "--lazy", folder], check=True)
