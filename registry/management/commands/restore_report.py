import json
from argparse import ArgumentParser
from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.restoring import holds


class Command(QuathCommand):
    help = "List the devices that are on hold or not heard from since a restore, one a line."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--ids", action="store_true", help="only the IDs, for --ids-from")

    def run(self, actor: Actor, **options: Any) -> None:
        for row in holds.report():
            self.stdout.write(str(row["id"]) if options["ids"] else json.dumps(row))
