"""What all of Quath's commands share."""

import json
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser
from django.db import Error

from protocol.errors import QuathError
from registry.events.actors import Actor, operator_actor
from registry.events.tallies import tallies
from registry.operations import installation


class QuathCommand(BaseCommand):
    """Prints what `run` returns as JSON, and any failure as one line."""

    requires_system_checks: list[str] = []
    suppressed_base_arguments = {
        "--force-color", "--no-color", "--pythonpath", "--settings", "--traceback", "--verbosity",
        "--version",
    }  # fmt: skip

    def create_parser(self, prog_name: str, subcommand: str, **options: Any) -> CommandParser:
        parser = super().create_parser(prog_name, subcommand, **options)
        # argparse would print the usage above each error.
        parser.print_usage = lambda file=None: None  # type: ignore[method-assign]
        return parser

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
        except QuathError as error:
            raise CommandError(error) from error
        except Error as error:
            cause = str(error).strip().partition("\n")[0]
            raise CommandError(f"The database failed: {cause}") from error
        except OSError as error:
            raise CommandError(error) from error
        if result is not None:
            self.stdout.write(json.dumps(result))
