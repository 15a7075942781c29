"""Starting Quath's long-running commands without waiting, and finding their children."""

import json
import subprocess
import sys
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import httpx
import pytest

from tests.support.environment import ROOT, wait_for


def launch(server, *arguments, **options):
    """As `Server.start`, but it returns at once and adds no arguments."""
    with server.log.open("a") as log:
        server.process = subprocess.Popen(
            [sys.executable, ROOT / "manage.py", *arguments],
            env=server.environment,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            **options,
        )
    return server


def _living():
    if sys.platform != "linux":
        pytest.skip("finding a process's children needs Linux's /proc")
    for path in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            name, _, rest = path.read_text().partition("(")[2].rpartition(")")
            state, parent = rest.split()[:2]
            if state != "Z":
                yield int(path.parent.name), name, int(parent)


def children(server, part=""):
    """The IDs of the server's own processes: all, or those of web, worker or beat."""
    return {
        pid
        for pid, name, parent in _living()
        if parent == server.process.pid and name.startswith(f"quath-{part}")
    }


def alive(pids):
    return pids & {pid for pid, _, _ in _living()}


def log_lines(server):
    lines = server.log.read_text().split("\n")[:-1]
    return [json.loads(line) for line in lines if line.startswith("{")]


def wait_for_jobs(server, names=("sweeps", "sealing")):
    """Until /readyz says that each has run again."""
    since = datetime.now(UTC)

    def have_run():
        with suppress(httpx.HTTPError):
            ready = httpx.get(f"{server.url}/readyz", verify=False).raise_for_status().json()
            runs = [ready[name]["last_run"] for name in names]
            return all(run and datetime.fromisoformat(run) > since for run in runs)

    wait_for(have_run, "the background jobs to run")


def verified_events(server, folder):
    """The trail, exported and then checked offline as an auditor would."""
    server.quath("audit_export", folder)
    verify = "import sys; from protocol.auditor.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", verify, "verify", folder, "--key", folder / "vkey"]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return [json.loads(line) for line in (folder / "events.jsonl").read_bytes().splitlines()]
