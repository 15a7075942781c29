from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.db import connection

from registry.errors import OperationError
from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.operations import backups


class Command(QuathCommand):
    help = "Write the database and the master key to a new file. The server may be running."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, metavar="FILE")
        parser.add_argument(
            "--without-master-key", action="store_true", help="if you keep a copy of it elsewhere"
        )

    def prepare(self) -> None:
        """A wrong QUATH_HOME must not yield a fine backup of nothing. Nor is anything upgraded."""
        name = connection.settings_dict["NAME"]
        if connection.vendor == "sqlite" and not Path(name).exists():
            raise OperationError(f"There is no installation at {name}. Check QUATH_HOME.")

    def run(self, actor: Actor, **options: Any) -> object:
        with_master_key = not options["without_master_key"]
        return backups.back_up(actor, options["file"], with_master_key=with_master_key)
