from typing import Any
from uuid import UUID

from registry.events.actors import Actor
from registry.management.devices import DeviceCommand
from registry.operations import devices


class Command(DeviceCommand):
    help = "Allow lapsed keys one more cycle, within 30 days."

    def act(self, actor: Actor, client_id: UUID, options: dict[str, Any]) -> bool:
        return devices.reprieve(actor, client_id, options["reason"])
