from argparse import ArgumentParser
from contextlib import nullcontext
from typing import Any

from django.db import transaction

from registry.errors import OperationError
from registry.events.actors import Actor
from registry.inventory import bearers
from registry.management.base import QuathCommand
from registry.management.devices import add_reason
from registry.models import DEFAULT_GROUP, Client, Group
from registry.operations import policy


class Command(QuathCommand):
    help = "Change a group's policy, or with no KEY=VALUE show it. It applies to existing keys."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("pairs", nargs="*", metavar="KEY=VALUE", help=", ".join(policy.PARSERS))
        parser.add_argument("--group", default=DEFAULT_GROUP, help="it is made if it is new")
        parser.add_argument("--dry-run", action="store_true", help="only say what would happen")
        add_reason(parser)

    def run(self, actor: Actor, **options: Any) -> object:
        texts, name = _texts(options["pairs"]), policy.clean_name(options["group"])
        values = policy.parse(texts)
        group = Group.objects.filter(name=name).first() or Group(name=name)
        created = group.id is None
        starts_signing = values.get("require_signed") and not group.require_signed
        warning = _cut_off(group) if starts_signing else {}
        if options["dry_run"]:
            effect, group = policy.impact(group, values), policy.proposed(group, values)
        else:
            with transaction.atomic() if created else nullcontext():
                group, created = policy.ensure_group(actor, name, options["reason"])
                effect = policy.set_policy(actor, group, texts, options["reason"])
        return {
            "group": name,
            "group_created": created,
            "saved": not options["dry_run"],
            "policy": policy.texts_of(group),
            "devices": effect.devices,
            "expired_at_once": effect.expire,
            "lapsed_at_once": effect.lapse,
            **warning,
        }


def _cut_off(group: Group) -> dict[str, object]:
    senders = bearers.senders(Client.objects.filter(group_id=group.id or 0))
    return {
        "cut_off_at_once": senders.total,
        "some_cut_off": [{"id": str(one.id), "name": one.name} for one in senders.named],
        "never_checked": senders.unknown,
        "note": "A token that has been shown as a bearer can still sign until it expires. "
        "If one may have been stolen, revoke the group's tokens.",
    }


def _texts(pairs: list[str]) -> dict[str, str]:
    texts: dict[str, str] = {}
    for pair in pairs:
        name, equals, text = pair.partition("=")
        if not equals:
            raise OperationError(f"Write KEY=VALUE, such as key_lifetime=90d, not {pair[:40]!r}.")
        if texts.setdefault(name.strip(), text) != text:
            raise OperationError(f"{name[:40]!r} is given twice.")
    return texts
