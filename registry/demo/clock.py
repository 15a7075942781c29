"""A wall clock that can be set, for the one process that writes the demo's past."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, tzinfo
from unittest.mock import patch

_real_time = time.time


class Clock:
    def __init__(self, moment: float) -> None:
        self.set(moment)

    def set(self, moment: float) -> None:
        self._offset = moment - _real_time()

    def time(self) -> float:
        return _real_time() + self._offset


@contextmanager
def set_back_to(moment: float) -> Iterator[Clock]:
    clock = Clock(moment)

    class Then(datetime):
        @classmethod
        def now(cls, tz: tzinfo | None = None) -> datetime:  # type: ignore[override]
            return datetime.fromtimestamp(clock.time(), tz)

    # Models hold on to `timezone.now` itself, so it is what that function reads that changes.
    with patch("time.time", clock.time), patch("django.utils.timezone.datetime", Then):
        yield clock
