"""What all of Quath's commands share."""

import json
from typing import Any

from django.core.management import BaseCommand, CommandError
from django.db import Error

from protocol.errors import QuathError
from registry.events.actors import Actor, operator_actor
from registry.events.tallies import tallies
from registry.management.failures import one_line
from registry.operations import installation


class QuathCommand(BaseCommand):
    """Prints what `run` returns as JSON, and any failure as one line."""

    requires_system_checks: list[str] = []
    suppressed_base_arguments = {
        "--force-color", "--no-color", "--pythonpath", "--settings", "--traceback", "--verbosity",
        "--version",
    }  # fmt: skip

    def prepare(self) -> None:
        """So that any command can be the first on a new installation."""
        installation.prepare(upgrade=False)

    def run(self, actor: Actor, **options: Any) -> object:
        raise NotImplementedError

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            self.prepare()
            result = self.run(operator_actor(), **options)
            tallies.flush()
        except (QuathError, Error, OSError) as error:
            raise CommandError(one_line(error)) from error
        if result is not None:
            self.stdout.write(json.dumps(result))
