from argparse import ArgumentParser
from typing import Any

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.operations import invitations
from registry.roles import Role


class Command(QuathCommand):
    help = "Print a one-time link with which a person chooses a password."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name")
        parser.add_argument("--role", required=True, type=str.lower, help=", ".join(Role.values))

    def run(self, actor: Actor, **options: Any) -> object:
        return {"link": invitations.invite(actor, options["name"], options["role"])}
