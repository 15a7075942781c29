from typing import Any
from uuid import UUID

from registry.events.actors import Actor
from registry.management.devices import DeviceCommand
from registry.operations import devices


class Command(DeviceCommand):
    help = "Let suspended devices get tokens again."

    def act(self, actor: Actor, client_id: UUID, options: dict[str, Any]) -> bool:
        return devices.resume(actor, client_id, options["reason"])
