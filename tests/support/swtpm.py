"""A software TPM of the test's own, with no resource manager in front of it."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.environment import program, wait_for


class Swtpm:
    def __init__(self, folder):
        self.folder, self.socket = folder, folder / "socket"
        self.tcti = f"swtpm:path={self.socket}"

    def power_on(self):
        control = Path(f"{self.socket}.ctrl")
        for leftover in (self.socket, control):
            leftover.unlink(missing_ok=True)
        self.process = subprocess.Popen(
            [
                *(program("swtpm"), "socket", "--tpm2", "--tpmstate", f"dir={self.folder}"),
                *("--server", f"type=unixio,path={self.socket}"),
                *("--ctrl", f"type=unixio,path={control}"),
                *("--flags", "not-need-init,startup-clear"),
            ],
            stderr=subprocess.DEVNULL,
        )
        wait_for(lambda: self.socket.exists() and control.exists(), "swtpm to start")

    def cut_power(self):
        self.process.kill()
        self.process.wait()

    def tool(self, name, *arguments):
        command = [program(f"tpm2_{name}"), *map(str, arguments)]
        environment = {**os.environ, "TPM2TOOLS_TCTI": self.tcti}
        return subprocess.check_output(command, env=environment, text=True, timeout=60)


@contextmanager
def swtpm():
    # Not under pytest's folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="quath-tpm-") as folder:
        program("tpm2_hmac")
        (tpm := Swtpm(Path(folder))).power_on()
        try:
            yield tpm
        finally:
            tpm.cut_power()
