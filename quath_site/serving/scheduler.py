"""Celery's scheduler, with no file that a crash could damage and no pile of unsent work."""

import logging
import ssl
from datetime import timedelta
from typing import Any

from celery import beat

from protocol.host.causes import chain_of, system_reason

#: While this many tasks wait, no worker is taking them, and more would add nothing.
MAX_WAITING = 20

logger = logging.getLogger(__name__)


class Scheduler(beat.Scheduler):
    _broker_is_down = False

    def setup_schedule(self) -> None:
        super().setup_schedule()
        # Everything is due at once, or a server that restarts often would never run some tasks.
        for entry in self.schedule.values():
            entry.last_run_at -= timedelta(days=365)

    def is_due(self, entry: Any) -> tuple[bool, float]:
        due, wait = super().is_due(entry)
        return (False, 1.0) if due and not self._has_room() else (due, wait)

    def _has_room(self) -> bool:
        queue = self.app.amqp.queues[self.app.conf.task_default_queue]
        try:
            self.connection.ensure_connection(max_retries=0)
            waiting = queue(self.connection.default_channel).queue_declare().message_count
        except Exception as error:
            if not self._broker_is_down:
                logger.warning("The broker is not answering (%s)", cause_of(error))
            self._broker_is_down = True
            self.connection.collect()
            # Both are cached properties, which connect afresh at their next use.
            self.__dict__.pop("producer", None)
            self.__dict__.pop("connection", None)
            return False
        self._broker_is_down = False
        return bool(waiting < MAX_WAITING)


def cause_of(error: BaseException) -> str:
    """In our own words, since a library's may quote the broker's URL."""
    chain = list(chain_of(error))
    for one in chain:
        if isinstance(one, ssl.SSLCertVerificationError):
            return (
                f"its TLS certificate is refused: {one.verify_message.rstrip('.')}. "
                "Check the host's name, and name a private authority in QUATH_CA_BUNDLE"
            )
        # redis-py's and py-amqp's.
        if type(one).__name__ in ("AuthenticationError", "AccessRefused"):
            return "it refused the user name or password"
    return system_reason(chain)
