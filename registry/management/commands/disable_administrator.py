from argparse import ArgumentParser
from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.operations import administrators


class Command(QuathCommand):
    help = "End an administrator's sessions and signing key, and list the devices they registered."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", help="or ID")
        parser.add_argument("--reason", default="", help="for the audit trail")

    def run(self, actor: Actor, **options: Any) -> object:
        administrator = administrators.find(options["name"])
        administrators.disable(actor, administrator, options["reason"])
        devices = administrator.clients.order_by("registered_at").values("id", "name", "state")
        return {
            "id": str(administrator.id),
            "devices": [{**device, "id": str(device["id"])} for device in devices],
        }
