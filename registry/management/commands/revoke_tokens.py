from argparse import ArgumentParser
from typing import Any
from uuid import UUID

from django.db import transaction

from registry.errors import OperationError
from registry.events.actors import Actor
from registry.management.devices import DeviceCommand
from registry.operations import devices


class Command(DeviceCommand):
    help = "Revoke devices' live tokens. They can get new ones at once."

    def add_arguments(self, parser: ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--token", type=int, metavar="NUMBER", help="only this one")

    @transaction.atomic
    def act(self, actor: Actor, client_id: UUID, options: dict[str, Any]) -> bool:
        number = options["token"]
        revoked = devices.revoke_tokens(actor, client_id, options["reason"], number)
        if number is not None and not revoked:
            raise OperationError(f"The device {client_id} has no live token numbered {number}.")
        return revoked
