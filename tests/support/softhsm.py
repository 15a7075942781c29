"""A SoftHSM token in a folder of the test's own."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import SkipTest

from tests.support.environment import program

PIN = "pin-4711;&x"
_MAKE_KEYS = """
import sys, pkcs11
from pkcs11 import Attribute, KeyType
with pkcs11.lib(sys.argv[1]).get_token(token_label="ward 7").open(True, sys.argv[2]) as session:
    for label, bits, extractable in [
        ("quath", 256, False), ("spare", 256, False), ("loose", 256, True), ("short", 128, False),
    ]:
        template = {Attribute.EXTRACTABLE: extractable, Attribute.SENSITIVE: True}
        id = b"\\xff" + label.encode()
        session.generate_key(KeyType.AES, bits, id, label, store=True, template=template)
"""


class SoftHsm:
    def __init__(self, folder):
        self.module = Path("/usr/lib/softhsm/libsofthsm2.so")
        if not self.module.exists():
            raise SkipTest("softhsm2 is not installed")
        self.tokens, self.pin_file = folder / "tokens", folder / "pin"
        self.configuration = folder / "softhsm2.conf"
        self.tokens.mkdir()
        self.pin_file.write_text(f"{PIN}\n")
        self.configuration.write_text(f"directories.tokendir = {self.tokens}\n")
        options = ["--free", "--label", "ward 7", "--pin", PIN, "--so-pin", "officer"]
        self._run(program("softhsm2-util"), "--init-token", *options)
        self._run(sys.executable, "-c", _MAKE_KEYS, self.module, PIN)

    def uri(self, path="token=ward%207;object=quath", pin=None):
        pin = pin or f"pin-source=file:{self.pin_file}"
        return f"pkcs11:{path}?module-path={self.module}&{pin}"

    def _run(self, *command):
        environment = {**os.environ, "SOFTHSM2_CONF": str(self.configuration)}
        subprocess.run(command, env=environment, check=True, capture_output=True)
