import os
import subprocess
import sys
import tomllib
import venv

import pytest

from tests.support.environment import ROOT
from tests.support.loopback import listening

pytestmark = pytest.mark.once
IMPORT_EVERYTHING = """
import importlib, importlib.util, pkgutil, protocol
for module in pkgutil.walk_packages(protocol.__path__, "protocol."):
    if module.name != "protocol.service.drf":
        importlib.import_module(module.name)
print([name for name in ("django", "celery", "registry") if importlib.util.find_spec(name)])
"""
USE_DRF = """
import importlib.util
from django.conf import settings
settings.configure()
from protocol.service.drf import QuathAuthentication
print(QuathAuthentication.__name__, importlib.util.find_spec("registry"))
"""


def test_both_distributions_agree():
    whole, alone = (
        tomllib.loads((folder / "pyproject.toml").read_text())["project"]
        for folder in (ROOT, ROOT / "protocol")
    )
    assert alone["version"] == whole["version"]
    assert alone["scripts"].items() <= whole["scripts"].items()


def test_the_protocol_installs_alone_and_gets_a_token(memory, tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    programs = tmp_path / "env" / "bin"
    environment = {**os.environ, "PYTHONPATH": "", "QUATH_DEVICE_HOME": str(tmp_path / "device")}

    def run(*command):
        result = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600
        )
        if "connection broken by" in result.stderr and result.returncode:
            pytest.skip("the package index cannot be reached")
        assert result.returncode == 0, result.stderr
        return result.stdout.strip()

    pip = sys.executable, "-m", "pip", "--python", programs / "python"
    run(
        *pip,
        "install",
        "--no-compile",
        ROOT / "protocol",
    )
    assert run(programs / "python", "-c", IMPORT_EVERYTHING) == "[]"
    with listening(memory):
        run(programs / "quath-device", "enroll", memory.register().to_text())
        assert memory.check(run(programs / "quath-device", "token")).active
    for name in ("quath-admin", "quath-audit"):
        assert name in run(programs / name, "--help")
    run(*pip, "install", "--no-compile", f"{ROOT / 'protocol'}[drf]")
    assert run(programs / "python", "-c", USE_DRF) == "QuathAuthentication None"
