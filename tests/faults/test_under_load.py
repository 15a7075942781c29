"""Faults on a real server while devices work. `scripts/faults` runs many rounds of them."""

import os
import random
import signal
import subprocess
import sys

import pytest

from protocol.device import Device
from tests.faults.disks import small_disk
from tests.faults.fleet import Fleet
from tests.support.daemons import Postgres, Redis
from tests.support.environment import ROOT, wait_for
from tests.support.processes import alive, children, wait_for_jobs
from tests.support.server import installation

pytestmark = pytest.mark.once
ROUNDS = int(os.environ.get("FAULTS_ROUNDS", 1))
DEVICES = int(os.environ.get("FAULTS_DEVICES", 3))


def kill(part):
    def fault(fleet):
        victims = wait_for(lambda: children(fleet.server, part), f"a {part} to kill")
        for pid in victims:
            os.kill(pid, signal.SIGKILL)
        wait_for(lambda: len(children(fleet.server, part) - victims) == len(victims), "a restart")

    return fault


def kill_everything(fleet):
    """Starting it again is the service manager's part."""
    server = fleet.server
    victims = {server.process.pid, *children(server)}
    with fleet.felt(None):
        for pid in victims:
            os.kill(pid, signal.SIGKILL)
        server.process.wait()
    wait_for(lambda: not alive(victims), "the processes to end")
    server.start(workers=2)


def endure(server, folder, *faults):
    fleet, order = Fleet(server.start(workers=2), folder, DEVICES), random.Random(0)
    faults = [kill("web"), kill("worker"), kill("beat"), *faults]
    with fleet.working():
        for _ in range(ROUNDS):
            for fault in faults:
                fault(fleet)
                fleet.wait_for_tokens()
            order.shuffle(faults)
    fleet.check_nothing_is_lost()


def test_sqlite_with_the_file_broker(tmp_path):
    def fill_disk(fleet):
        wait_for(lambda: len(children(server)) == 4, "every process")
        with disk.full(children(server)):
            with fleet.felt(503):
                pass
            assert server.introspect(fleet.members[0].kept[0])["active"]
        wait_for_jobs(server, ["sealing"])

    with (
        small_disk(tmp_path / "disk", 32 + 8 * ROUNDS) as disk,
        installation(tmp_path, DATABASE_URL="", QUATH_HOME=str(disk.folder / "home")) as server,
    ):
        assert server.service
        endure(server, tmp_path, kill_everything, fill_disk)


def test_postgresql_with_redis(tmp_path):
    def crash_postgres(fleet):
        with fleet.felt(503):
            postgres.crash()
        postgres.start()

    def crash_redis(fleet):
        redis.crash()
        # Devices do not need it.
        fleet.wait_for_tokens()
        redis.start()
        wait_for_jobs(server, ["sealing"])

    with (
        Postgres.running() as postgres,
        Redis.running() as redis,
        installation(tmp_path, DATABASE_URL=postgres.url, REDIS_URL=redis.url) as server,
    ):
        endure(server, tmp_path, crash_postgres, crash_redis)


def test_a_device_with_a_full_disk_keeps_its_key_and_still_gets_tokens(server, tmp_path):
    def device(*arguments):
        main = "import sys; from protocol.device.device_cli import main; sys.exit(main())"
        environment = os.environ | {"QUATH_DEVICE_HOME": str(disk.folder)}
        command = [*prefix, sys.executable, "-c", main, *arguments]
        return subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)

    with small_disk(tmp_path / "disk", 1) as disk:
        Device(disk.folder).enroll(server.register().to_text())
        key = Device(disk.folder).status()["key_fingerprint"]
        with disk.full() as prefix:
            failed = device("cycle")
            assert failed.returncode and "cannot write" in failed.stderr
            assert len(failed.stderr.splitlines()) == 1
            for _ in range(2):
                assert server.introspect(device("token").stdout.strip())["active"]
        assert Device(disk.folder).status()["key_fingerprint"] == key
        Device(disk.folder).cycle()
        assert server.introspect(Device(disk.folder).token())["active"]
