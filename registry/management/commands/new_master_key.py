from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.operations import master_key


class Command(QuathCommand):
    help = "Print a master key for you to supply, wrapped if there is a token. Nothing changes."

    def prepare(self) -> None:
        """The first start of several nodes needs the key before there is an installation."""

    def run(self, actor: Actor, **options: Any) -> object:
        return {"master_key": master_key.new_text(actor)}
