"""Stands in for Django's, which would make an administrator with no role and no signing key."""

from typing import Any

from django.core.management import BaseCommand, CommandError


class Command(BaseCommand):
    help = "Not used: see invite."
    requires_system_checks: list[str] = []

    def handle(self, *args: Any, **options: Any) -> None:
        raise CommandError("Run `quath invite NAME --role owner`, and open the link.")
