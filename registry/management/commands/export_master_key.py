from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from django.db import connection

from registry.errors import OperationError
from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.operations import master_key


class Command(QuathCommand):
    help = "Write the master key, unwrapped, to a new file. It outlives a lost token."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, metavar="FILE")

    def prepare(self) -> None:
        """A wrong QUATH_HOME must not yield a new installation's key."""
        name = connection.settings_dict["NAME"]
        # Connecting to a missing SQLite file would make one.
        is_missing = connection.vendor == "sqlite" and not Path(name).exists()
        if is_missing or "registry_secret" not in connection.introspection.table_names():
            raise OperationError("There is no installation. Check QUATH_HOME and DATABASE_URL.")
        super().prepare()

    def run(self, actor: Actor, **options: Any) -> object:
        return master_key.export(actor, options["file"])
