"""Anchoring a real server's keys, by the commands."""

import subprocess
import sys

from tests.support.environment import ROOT


def quath_admin(server, *arguments, given=None):
    return subprocess.run(
        [sys.executable, "-m", "protocol.administrator.cli", *arguments],
        env=server.environment | {"QUATH_ADMIN_HOME": str(server.folder / "safe")},
        cwd=ROOT,
        input=given,
        capture_output=True,
        text=True,
        check=True,
    )


def anchor(server):
    request = server.run("anchor_request")
    signed = quath_admin(server, "anchor", "-", given=request.stdout)
    _, *fingerprints = request.stderr.splitlines()
    assert len(fingerprints) == 3 and set(fingerprints) <= set(signed.stderr.splitlines())
    server.quath("install_anchor", "-", input=signed.stdout)
