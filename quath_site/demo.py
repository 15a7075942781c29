"""`quath demo`: fill a throwaway installation, serve it, and delete it.

This process never loads the settings, and its children get none of the real installation's.
"""

import os
import signal
import socket
import subprocess
import sys
import tempfile
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Sequence
from pathlib import Path

SUMMARY = "Serve a throwaway installation with a made-up fleet. Your own is not touched."
MIN_DEVICES, MAX_DEVICES = 16, 2000
_SETTINGS = ("QUATH_", "DATABASE_URL", "REDIS_URL", "CELERY_", "PROMETHEUS_")
_HARMLESS = ("QUATH_TIME_ZONE", "QUATH_LOG_LEVEL")


def main(arguments: Sequence[str]) -> int:
    parser = ArgumentParser(prog="quath demo", description=SUMMARY)
    parser.add_argument("--bind", type=_address, default="127.0.0.1:8001", metavar="HOST:PORT")
    parser.add_argument("--devices", type=_fleet_size, default=90, metavar="N")
    parser.add_argument("--workers", type=int, default=1, metavar="N")
    options = parser.parse_args(arguments)
    host, port = options.bind
    bind = f"{host}:{port}"
    if fault := _cannot_listen(host, port):
        sys.exit(f"quath: cannot listen on {bind}: {fault}. Choose another with --bind.")
    with tempfile.TemporaryDirectory(prefix="quath-demo-") as home:
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(_SETTINGS) or name in _HARMLESS
        }
        environment |= {"QUATH_HOME": home, "DJANGO_SETTINGS_MODULE": "quath_site.settings"}
        fill = ["registry.demo", str(options.devices)]
        serve = ["quath_site", "serve", "--bind", bind, "--workers", str(options.workers)]
        public = {"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(host, host)  # noqa: S104
        return _run_in_turn([fill, serve], environment | {"QUATH_URL": f"http://{public}:{port}"})


def _run_in_turn(modules: list[list[str]], environment: dict[str, str]) -> int:
    """Each child must have ended before the folder under it is deleted."""
    children: list[subprocess.Popen[bytes]] = []
    stopped = False

    def stop(*_: object) -> None:
        nonlocal stopped
        stopped = True
        for child in children:
            child.terminate()

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, stop)
    for module in modules:
        command = [sys.executable, "-m", *module]
        children.append(subprocess.Popen(command, env=environment, cwd=Path(__file__).parents[1]))
        if stopped:
            stop()
        status = children[-1].wait()
        if stopped or status:
            return 0 if stopped else 1
    return 0


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 65_536):
        raise ArgumentTypeError("it looks like 127.0.0.1:8001")
    return host, int(port)


def _fleet_size(text: str) -> int:
    if not (text.isdecimal() and MIN_DEVICES <= int(text) <= MAX_DEVICES):
        raise ArgumentTypeError(f"give a number from {MIN_DEVICES} to {MAX_DEVICES}")
    return int(text)


def _cannot_listen(host: str, port: int) -> str | None:
    """Found out now, and not after the wait for the fleet."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host.strip("[]"), port), family=family).close()
    except OSError as error:
        return str(error.strerror).partition(" (")[0]
    return None
