"""The `quath` command."""

import os
import sys

import django
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.management import execute_from_command_line, get_commands, load_command_class

_ONLY_REFUSE = ("changepassword", "createsuperuser")


def main() -> None:
    if sys.argv[1:2] == ["demo"]:
        # Before the settings load, since they would reach for the real installation.
        from quath_site import demo

        sys.exit(demo.main(sys.argv[2:]))
    os.environ["DJANGO_SETTINGS_MODULE"] = "quath_site.settings"
    try:
        # Django would swallow a bad setting here, and report an unknown command.
        settings.INSTALLED_APPS  # noqa: B018
    except ImproperlyConfigured as error:
        sys.exit(f"quath: {error}")
    if sys.argv[1:] in ([], ["help"], ["--help"], ["-h"]):
        print(_overview())
    else:
        execute_from_command_line(["quath", *sys.argv[1:]])


def _overview() -> str:
    """Django's own would bury Quath's commands among those for developers."""
    django.setup()
    lines = ["usage: quath COMMAND [--help]", ""]
    for name, app in sorted(get_commands().items()):
        if app in ("quath_site", "registry") and name not in _ONLY_REFUSE:
            summary = load_command_class(app, name).help.partition(". ")[0].rstrip(".")
            lines.append(f"  {name:<22} {summary}")
    return "\n".join([*lines, "", "Start with `quath serve`."])
