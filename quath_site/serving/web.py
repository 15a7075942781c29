"""A web process: one granian worker, on a socket that the supervisor holds."""

import os
import socket
from contextlib import suppress
from typing import Any

from granian.constants import HTTPModes, Interfaces
from granian.log import LogLevels
from granian.net import SocketHolder
from granian.server.mp import MPServer

from quath_site.serving.listening import BACKLOG

# In place of granian's own handlers, so that its lines come out as ours do.
_LOGGING = {"handlers": {}, "loggers": {"_granian": {"handlers": [], "propagate": True}}}


class _OneWorker(MPServer):
    """Granian's own parent process would bind a port that any other granian could share."""

    listener: socket.socket

    def _serve(self, spawn_target: Any, target_loader: Any) -> None:
        holder: Any = SocketHolder
        self._ssp, self._sso = None, None
        self._shd = holder(self.listener.detach(), False, self.backlog)
        self._spawn_worker(0, spawn_target, target_loader).inner.run()


def run(listener: socket.socket) -> None:
    # Or the event loop and granian's threads would push each other off a core at every request.
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    server = _OneWorker(
        "quath_site.serving.front:front",
        interface=Interfaces.RSGI,
        http=HTTPModes.http1,
        websockets=False,
        backlog=BACKLOG,
        backpressure=8192,
        log_level=LogLevels.warning,
        log_dictconfig=_LOGGING,
    )
    server.listener = listener
    server.serve()
