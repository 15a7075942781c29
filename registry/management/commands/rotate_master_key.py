from argparse import ArgumentParser
from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.management.devices import add_reason
from registry.operations import master_key


class Command(QuathCommand):
    help = "Seal every secret under a new master key. If it is interrupted, run it again."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_reason(parser)

    def run(self, actor: Actor, **options: Any) -> object:
        key_id, resealed, retired_to = master_key.rotate(actor, options["reason"])
        advice = (
            "Back up the new master key, and move the retired one off this machine."
            if retired_to
            else "Remove the old key from the file or variable, on every node."
        )
        return {
            "key_id": key_id,
            "resealed": resealed,
            "retired_key_file": retired_to and str(retired_to),
            "next": f"{advice} Earlier backups are sealed under the old key.",
        }
