from argparse import ArgumentParser
from typing import Any
from uuid import UUID

from registry.events.actors import Actor
from registry.management.devices import DeviceCommand, chosen_suite
from registry.operations import devices


class Command(DeviceCommand):
    help = "Revoke devices' tokens, and make them replace their keys before they get another."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--suite", help="to move to, of the same or a higher level")

    def run(self, actor: Actor, **options: Any) -> object:
        return super().run(actor, **options | {"suite": chosen_suite(options)})

    def act(self, actor: Actor, client_id: UUID, options: dict[str, Any]) -> bool:
        return devices.order_cycle(actor, client_id, options["reason"], options["suite"])
