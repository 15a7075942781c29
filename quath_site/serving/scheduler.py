"""Celery's scheduler, with no file that a crash could damage and no pile of unsent work."""

import logging
from datetime import timedelta
from typing import Any

from celery import beat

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
                logger.warning("The broker is not answering (%s)", type(error).__name__)
            self._broker_is_down = True
            self.connection.collect()
            # Both are cached properties, which connect afresh at their next use.
            self.__dict__.pop("producer", None)
            self.__dict__.pop("connection", None)
            return False
        self._broker_is_down = False
        return bool(waiting < MAX_WAITING)
