from argparse import ArgumentParser
from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.management.devices import add_reason
from registry.operations import restores
from registry.restoring import holds


class Command(QuathCommand):
    help = "Resume the devices that a restore put on hold, except those in doubt."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument(
            "--even-if-cycled",
            action="store_true",
            help="also those that may have replaced their key, whose old key then works again",
        )
        add_reason(parser)

    def run(self, actor: Actor, **options: Any) -> object:
        even_if_cycled = options["even_if_cycled"]
        released = restores.release(actor, options["reason"], even_if_cycled=even_if_cycled)
        return {"released": released, "still_held": holds.awaiting_release().count()}
