"""The web process: `python -m quath_site.web HOST PORT WORKERS`."""

import sys

from granian import Granian
from granian.constants import HTTPModes, Interfaces
from granian.log import LogLevels

if __name__ == "__main__":
    host, port, workers = sys.argv[1:]
    Granian(
        "quath_site.front:front",
        address=host,
        port=int(port),
        workers=int(workers),
        interface=Interfaces.RSGI,
        http=HTTPModes.http1,
        websockets=False,
        backpressure=8192,
        respawn_failed_workers=True,
        workers_kill_timeout=10,
        log_level=LogLevels.warning,
    ).serve()
