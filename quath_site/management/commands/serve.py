import os
import signal
import subprocess
import sys
import threading
from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.conf import settings

from registry import installation
from registry.actors import Actor
from registry.management.base import QuathCommand


class Command(QuathCommand):
    help = "Migrate, make missing keys, and run the web server, worker and beat."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--bind", default="127.0.0.1:8000", metavar="HOST:PORT")
        parser.add_argument("--workers", type=int, default=2, metavar="N")

    def prepare(self) -> None:
        installation.prepare()

    def run(self, actor: Actor, **options: Any) -> None:
        host, _, port = options["bind"].rpartition(":")
        if not settings.QUATH_URL_IS_SET:
            settings.QUATH_URL = f"http://{options['bind']}"
            settings.QUATH_URL_RECORD.write_text(settings.QUATH_URL)
        os.environ["QUATH_BIND"] = options["bind"]
        stop = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        celery = [sys.executable, "-m", "celery", "--quiet", "-A", "quath_site.celery"]
        commands = [
            [sys.executable, "-m", "quath_site.web", host, port, str(options["workers"])],
            [*celery, "worker", "--pool", "threads", "--concurrency", "8"],
            [*celery, "beat"],
        ]
        root = str(Path(__file__).parents[3])
        children = [subprocess.Popen(command, cwd=root) for command in commands]
        stop.wait()
        for child in children:
            child.terminate()
        for child in children:
            child.wait()
