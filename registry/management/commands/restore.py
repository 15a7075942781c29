from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.operations import backups


class Command(QuathCommand):
    help = "Restore a backup. All tokens end, and devices are on hold until `release_devices`."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", type=Path, metavar="FILE")
        parser.add_argument(
            "--replace",
            action="store_true",
            help="set the present database aside, and repeat its changes since the backup",
        )

    def prepare(self) -> None:
        """The present database may be missing or damaged."""

    def run(self, actor: Actor, **options: Any) -> object:
        return backups.restore(actor, options["file"], replace=options["replace"])
