from argparse import ArgumentParser
from typing import Any

from registry.errors import OperationError
from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.management.devices import add_reason, known_ids
from registry.models import DEFAULT_GROUP, Client, Group, Permission
from registry.operations import permissions, policy
from registry.text import clean_text


class Command(QuathCommand):
    help = "Withdraw a permission code from a group or a device. Live tokens lose its scopes."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("code")
        holder = parser.add_mutually_exclusive_group()
        holder.add_argument("--group", default=DEFAULT_GROUP)
        holder.add_argument("--device", metavar="ID")
        add_reason(parser)

    def run(self, actor: Actor, **options: Any) -> object:
        permission = Permission.objects.filter(code=clean_text(options["code"], "code")).first()
        if permission is None:
            raise OperationError(f"There is no permission code {options['code']!r}.")
        holder: Client | Group
        if options["device"] is None:
            holder = policy.find_group(options["group"])
        else:
            holder = Client.objects.get(id__in=known_ids([options["device"]]))
        changed = permissions.set_grant(actor, permission, holder, False, options["reason"])
        return {
            "code": permission.code,
            "changed": changed,
            "groups_that_keep_it": sorted(permission.groups.values_list("name", flat=True)),
        }
