from argparse import ArgumentParser
from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.management.devices import add_reason
from registry.operations import server_keys


class Command(QuathCommand):
    help = "Make new server keys for all suites, endorsed by the old. Devices follow by themselves."

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_reason(parser)

    def run(self, actor: Actor, **options: Any) -> object:
        keys = server_keys.rotate(actor, options["reason"])
        return {"fingerprints": server_keys.fingerprints(keys)}
