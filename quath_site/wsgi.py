"""For another WSGI server: the API without middleware, and the console with it."""

import atexit
import os

import django

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "quath_site.settings")
django.setup(set_prefix=False)

from quath_site.dispatch import Dispatcher  # noqa: E402
from registry.database import patience  # noqa: E402
from registry.events.tallies import tallies  # noqa: E402
from registry.monitoring import logs  # noqa: E402

application = Dispatcher()
patience.become_a_server()
logs.never_block()
tallies.start_flushing()
atexit.register(tallies.flush)
