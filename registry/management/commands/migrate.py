"""Django's, taking its turn with other nodes and leaving an event."""

from typing import Any

from django.core.management.commands import migrate

from registry.events.actors import operator_actor
from registry.operations import installation


class Command(migrate.Command):
    help = "Bring the database up to this version. Starting the server does so too."

    def execute(self, *args: Any, **options: Any) -> Any:
        with installation.start_up_turn(), installation.upgrading(operator_actor()):
            # Quath's checks read tables that may be yet to change.
            return super().execute(*args, **options | {"skip_checks": True})
