"""The `quath` command."""

import atexit
import gc
import os
import sys
from difflib import get_close_matches
from typing import Any, NoReturn

import django
from django.conf import settings
from django.core.management import (
    BaseCommand,
    CommandError,
    CommandParser,
    ManagementUtility,
    get_commands,
    load_command_class,
)

from registry.management.failures import one_line

_ONLY_REFUSE = ("changepassword", "createsuperuser")


class _Utility(ManagementUtility):
    """Makes each command, Django's own too, fail in one line."""

    def fetch_command(self, subcommand: str) -> BaseCommand:
        if subcommand not in get_commands():
            close = get_close_matches(subcommand, get_commands(), 1)
            advice = f"Did you mean {close[0]}?" if close else "`quath help` lists them."
            sys.exit(f"quath: there is no command {subcommand!r}. {advice}")
        command = super().fetch_command(subcommand)
        create_parser, execute = command.create_parser, command.execute

        def create_terse_parser(*args: Any, **options: Any) -> CommandParser:
            parser = create_parser(*args, **options)

            def error(message: str) -> NoReturn:
                parser.exit(2, f"{parser.prog}: error: {' '.join(message.split())}\n")

            vars(parser).update(error=error)
            return parser

        def execute_tersely(*args: Any, **options: Any) -> Any:
            try:
                return execute(*args, **options)
            except (Exception, KeyboardInterrupt) as error:
                usual = 130 if isinstance(error, KeyboardInterrupt) else 1
                status = getattr(error, "returncode", usual)
                raise CommandError(one_line(error), returncode=status) from error

        vars(command).update(create_parser=create_terse_parser, execute=execute_tersely)
        return command


def main() -> None:
    # Most of a command is imports, which the collector would walk many times, and again at exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        _run()
    except (Exception, KeyboardInterrupt) as error:
        if "--traceback" in sys.argv:
            raise
        sys.exit(f"quath: {one_line(error)}")


def _run() -> None:
    if sys.argv[1:2] == ["demo"]:
        # Before the settings load, since they would reach for the real installation.
        from quath_site import demo

        sys.exit(demo.main(sys.argv[2:]))
    os.environ["DJANGO_SETTINGS_MODULE"] = "quath_site.settings"
    # Django would swallow a bad setting here, and report an unknown command.
    settings.INSTALLED_APPS  # noqa: B018
    if sys.argv[1:] in ([], ["help"], ["--help"], ["-h"]):
        print(_overview())
    else:
        _Utility(["quath", *sys.argv[1:]]).execute()


def _overview() -> str:
    """Django's own would bury Quath's commands among those for developers."""
    django.setup()
    lines = ["usage: quath COMMAND [--help]", ""]
    for name, app in sorted(get_commands().items()):
        if app in ("quath_site", "registry") and name not in _ONLY_REFUSE:
            summary = load_command_class(app, name).help.partition(". ")[0].rstrip(".")
            lines.append(f"  {name:<22} {summary}")
    return "\n".join([*lines, "", "Start with `quath serve`."])
