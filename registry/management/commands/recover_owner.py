from argparse import ArgumentParser
from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.operations import administrators


class Command(QuathCommand):
    help = (
        "End a locked-out Owner's password, second factor and signing key, and print a one-time "
        "link that makes new ones."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", help="or ID; `quath list_administrators` shows both")

    def run(self, actor: Actor, **options: Any) -> object:
        owner = administrators.find(options["name"])
        return {"id": str(owner.id), "link": administrators.recover_owner(actor, owner)}
