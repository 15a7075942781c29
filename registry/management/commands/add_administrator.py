from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from protocol.suites import DEFAULT_ADMINISTRATOR_SUITE, suite_by_name
from registry.events.actors import Actor
from registry.formats.public_key_files import MAX_FILE_SIZE, parse_public_key
from registry.management.base import QuathCommand
from registry.operations import administrators


class Command(QuathCommand):
    help = "Add an administrator who holds their own key, such as a factory line."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name")
        parser.add_argument(
            "--suite", default=DEFAULT_ADMINISTRATOR_SUITE.name, help="default: %(default)s"
        )
        parser.add_argument(
            "--public-key", required=True, type=Path, metavar="FILE", help="raw, base64, hex or PEM"
        )

    def run(self, actor: Actor, **options: Any) -> object:
        with options["public_key"].open("rb") as file:
            key = parse_public_key(suite_by_name(options["suite"]), file.read(MAX_FILE_SIZE))
        administrator = administrators.add_key_holder(actor, options["name"], key)
        return {"id": str(administrator.id), "fingerprint": key.fingerprint.hex()}
