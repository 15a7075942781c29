import sys

from django.core.management import BaseCommand

from quath_site import demo


class Command(BaseCommand):
    """Lists `demo` in `quath help`. The entry point runs it before any setting is read."""

    help = demo.SUMMARY

    def run_from_argv(self, argv: list[str]) -> None:
        sys.exit(demo.main(argv[2:]))

    def print_help(self, prog_name: str, subcommand: str) -> None:
        demo.main(["--help"])
