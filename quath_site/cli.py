"""The `quath` command."""

import os
import sys

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.core.management import execute_from_command_line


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
    execute_from_command_line(["quath", *sys.argv[1:]])
