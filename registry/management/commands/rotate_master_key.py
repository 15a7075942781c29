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
        parser.add_argument(
            "--unwrapped", action="store_true", help="move to a key that no PKCS#11 token wraps"
        )

    def run(self, actor: Actor, **options: Any) -> object:
        key_id, resealed, retired_to, wrapped = master_key.rotate(
            actor, options["reason"], unwrapped=options["unwrapped"]
        )
        advice = (
            "Back up the new master key, and move the retired one off this machine."
            if retired_to
            else "Remove the old key from the file or variable, on every node."
        )
        if wrapped:
            advice += " Run `quath export_master_key`, or the key is lost with the token."
        return {
            "key_id": key_id,
            "resealed": resealed,
            "wrapped": wrapped,
            "retired_key_file": retired_to and str(retired_to),
            "next": f"{advice} Earlier backups are sealed under the old key.",
        }
