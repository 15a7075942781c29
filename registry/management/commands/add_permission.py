from argparse import ArgumentParser
from typing import Any

from django.db import transaction

from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.management.devices import add_reason, known_ids
from registry.models import DEFAULT_GROUP, Client
from registry.operations import permissions, policy


class Command(QuathCommand):
    help = "Define a permission code, or replace its scopes, and grant it to a group or a device."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("code")
        parser.add_argument("--scope", action="append", default=[], help="repeat it for several")
        holder = parser.add_mutually_exclusive_group()
        holder.add_argument("--group", default=DEFAULT_GROUP, help="it is made if it is new")
        holder.add_argument("--device", metavar="ID", help="grant it to this device alone")
        add_reason(parser)

    @transaction.atomic
    def run(self, actor: Actor, **options: Any) -> object:
        reason = options["reason"]
        permission = permissions.define(actor, options["code"], options["scope"], reason)
        result = {"code": permission.code, "scopes": permission.scopes.split()}
        if options["device"] is not None:
            client = Client.objects.get(id__in=known_ids([options["device"]]))
            permissions.set_grant(actor, permission, client, True, reason)
            return result | {"device": str(client.id)}
        group, created = policy.ensure_group(actor, options["group"], reason)
        permissions.set_grant(actor, permission, group, True, reason)
        return result | {"group": group.name, "group_created": created}
