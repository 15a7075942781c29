"""Time without a wall clock, and retries with a bound."""

import random
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from protocol.host.errors import Unavailable

T = TypeVar("T")
Clock = Callable[[], float]

DEFAULT_ATTEMPTS = 4
DEFAULT_TIMEOUT = 45.0
FIRST_BACKOFF = 0.5
MAX_WAIT = 15.0

# Not the shared generator, which devices made from one image may all have seeded alike.
jitter = random.SystemRandom().uniform


def elapsed() -> float:
    """Monotonic seconds that go on while the machine is suspended, as a token's life does."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    if sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    return time.monotonic()


class Deadline:
    def __init__(self, seconds: float, clock: Clock = elapsed) -> None:
        self._clock = clock
        self._end = clock() + seconds

    @property
    def remaining(self) -> float:
        return max(0.0, self._end - self._clock())


@dataclass(frozen=True, slots=True)
class Patience:
    """How often, and for how many seconds in all, one operation is tried."""

    attempts: int = DEFAULT_ATTEMPTS
    timeout: float = DEFAULT_TIMEOUT
    clock: Clock = elapsed
    sleep: Callable[[float], object] = time.sleep

    def __post_init__(self) -> None:
        if self.attempts < 1 or not self.timeout > 0:
            raise ValueError("attempts and timeout must be positive")

    def deadline(self) -> Deadline:
        return Deadline(self.timeout, self.clock)

    def retry(self, attempt: Callable[[], T], deadline: Deadline) -> T:
        backoff = FIRST_BACKOFF
        for _ in range(self.attempts - 1):
            try:
                return attempt()
            except Unavailable as error:
                wait = min(error.retry_after + backoff * jitter(0.5, 1), MAX_WAIT)
                if wait >= deadline.remaining:
                    raise
            self.sleep(wait)
            backoff = min(2 * backoff, MAX_WAIT)
        return attempt()
