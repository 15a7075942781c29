"""What the long-running commands share: start-up, the banner, and the start and stop events."""

import logging
import os
import runpy
import socket
from argparse import ArgumentParser
from importlib import import_module
from typing import Any

from django.conf import settings
from django.core import checks
from django.db import Error, OperationalError, connection

from protocol.host.storage import write_private
from quath_site.serving import background, web
from quath_site.serving.listening import Address, listen
from quath_site.serving.supervisor import Child, Supervisor
from quath_site.serving.temporary import use_a_writable_temporary_folder
from registry.accounts import first_run
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import SERVER, record
from registry.management.base import QuathCommand
from registry.operations import installation
from registry.restoring.in_use import home_in_use

MAX_WORKERS = 64
_BACKGROUND = {"worker": background.run_worker, "beat": background.run_beat}

logger = logging.getLogger("quath.process")


class ServingCommand(QuathCommand):
    #: Some of web, worker and beat.
    parts: tuple[str, ...]

    def add_arguments(self, parser: ArgumentParser) -> None:
        if "web" in self.parts:
            parser.add_argument(
                "--bind",
                default="127.0.0.1:8000",
                metavar="HOST:PORT",
                help="where to listen (default: %(default)s)",
            )
            parser.add_argument(
                "--workers", default="2", metavar="N", help="web processes (default: %(default)s)"
            )

    def prepare(self) -> None:
        """Left to `run`, so that a bad argument or a busy port changes nothing."""

    def run(self, actor: Actor, **options: Any) -> None:
        try:
            with home_in_use(alone=False):
                self._serve(actor, options)
        except KeyboardInterrupt:
            raise OperationError("Interrupted while starting.") from None

    def _serve(self, actor: Actor, options: dict[str, Any]) -> None:
        details: dict[str, object] = {"host": socket.gethostname(), "parts": self.parts}
        address, sockets = None, list[socket.socket]()
        if "web" in self.parts:
            workers = _worker_count(str(options["workers"]))
            address, sockets = listen(Address.parse(options["bind"]), workers)
            details["bind"] = str(address)
        _connect()
        use_a_writable_temporary_folder()
        installation.prepare()
        if address:
            _adopt(address)
        warnings = _check()
        children = [Child("web", web.run, (one,)) for one in sockets]
        children += [Child(name, run) for name, run in _BACKGROUND.items() if name in self.parts]
        supervisor = Supervisor(children, sockets)
        record(Action.SERVER_START, actor, SERVER, details)
        self._greet(address, warnings)
        stop_signal = supervisor.run()
        try:
            record(Action.SERVER_STOP, actor, SERVER, details, reason=stop_signal.name)
        except Error:
            logger.warning("The database is not answering, so the stop is not in the audit trail")

    def _greet(self, address: Address | None, warnings: list[str]) -> None:
        """On standard output and not in the log, which must never hold a one-time link."""
        lines = [f"Quath is running ({', '.join(self.parts)}). Press Ctrl-C to stop.", ""]
        if address:
            lines += [f"  Console    {settings.QUATH_URL}/admin/", f"  Listening  {address}"]
        lines += [f"  Database   {connection.display_name}", f"  Home       {settings.QUATH_HOME}"]
        for warning in warnings:
            lines += ["", f"Warning: {warning}"]
        if address and (link := first_run.setup_link()):
            lines += ["", "Open this one-time link to make the first administrator:", ""]
            lines += [f"  {link}"]
        self.stdout.write("\n".join(lines) + "\n\n")
        self.stdout.flush()


def _worker_count(text: str) -> int:
    if text not in map(str, range(1, MAX_WORKERS + 1)):
        raise OperationError(
            f"--workers {text!r} is not valid: give a whole number from 1 to {MAX_WORKERS}."
        )
    return int(text)


def _connect() -> None:
    # SQLite's file is made later, with a private mode.
    if connection.vendor == "postgresql":
        try:
            connection.ensure_connection()
        except OperationalError as error:
            cause = " ".join(str(error).strip().partition("\n")[0].split())
            raise OperationError(
                f"Cannot reach the database ({cause}). Start it, or correct DATABASE_URL."
            ) from None


def _adopt(address: Address) -> None:
    """Make the settings agree with where we listen, here and in the children."""
    url = settings.QUATH_URL if settings.QUATH_URL_IS_SET else address.url
    os.environ.update(QUATH_BIND=str(address), QUATH_URL=url)
    # Hosts, cookies and more derive from the address, so the settings are worked out again.
    loaded = vars(import_module(settings.SETTINGS_MODULE))
    for name, value in runpy.run_path(loaded["__file__"]).items():
        kept = name in ("DATABASES", "QUATH_URL_IS_SET", "SECRET_KEY")
        if name.isupper() and not kept and value != loaded[name]:
            setattr(settings, name, value)
    path = settings.QUATH_URL_RECORD
    if not path.exists() or path.read_text() != url:
        write_private(path, url.encode())


def _check() -> list[str]:
    """The warnings. An error stops the start."""
    # Loaded once here, for every child to inherit.
    import_module(settings.ROOT_URLCONF)
    found = checks.run_checks(tags=["quath"], databases=["default"])
    texts = {f"{each.msg} {each.hint} ({each.id})": each.is_serious() for each in found}
    if errors := [text for text, is_serious in texts.items() if is_serious]:
        raise OperationError(" ".join(errors))
    return list(texts)
