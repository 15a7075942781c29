from argparse import ArgumentParser
from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.management.devices import add_reason
from registry.operations import anchors


class Command(QuathCommand):
    help = (
        "Make new server keys, and print them for `quath-admin anchor` to sign. "
        "It replaces any earlier request."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        add_reason(parser)

    def run(self, actor: Actor, **options: Any) -> object:
        request = anchors.request(actor, options["reason"])
        self.stderr.write(f"`quath-admin anchor` must show these:\n{request.fingerprints()}", str)
        return request.document()
