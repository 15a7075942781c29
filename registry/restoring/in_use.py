"""Keeping a restore and a running server off the same home."""

import fcntl
from collections.abc import Iterator
from contextlib import contextmanager

from django.conf import settings

from protocol.host.storage import open_private
from registry.errors import OperationError


@contextmanager
def home_in_use(*, alone: bool) -> Iterator[None]:
    """Servers share the lock, with their children. A restore needs it alone."""
    with open(settings.QUATH_HOME / "in-use.lock", "ab", opener=open_private) as file:
        try:
            fcntl.flock(file, (fcntl.LOCK_EX if alone else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = "Quath is running" if alone else "A restore is under way"
            advice = "Stop it first" if alone else "Wait for it to finish"
            raise OperationError(f"{cause} in {settings.QUATH_HOME}. {advice}.") from None
        yield
