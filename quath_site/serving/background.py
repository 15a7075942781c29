"""The Celery worker and the beat, each as the whole of a child process."""

import logging
import signal
import warnings
from typing import Any, NoReturn

#: Tasks mostly wait, and a slow one must not delay the seal.
WORKER_THREADS = 8


def run_worker() -> None:
    from celery.exceptions import WorkerShutdown

    def finish_tasks_and_stop(*_: object) -> NoReturn:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        raise WorkerShutdown(0)

    worker = _application().Worker(
        pool_cls="threads",
        concurrency=WORKER_THREADS,
        quiet=True,
        redirect_stdouts=False,
        without_gossip=True,
        without_heartbeat=True,
        without_mingle=True,
    )
    # Celery's own handlers would print advice, and on SIGHUP run the whole command again.
    worker.install_platform_tweaks = lambda _: signal.signal(signal.SIGTERM, finish_tasks_and_stop)
    worker.start()


def run_beat() -> None:
    """It has no state, so SIGTERM may simply end it."""
    from celery.beat import Service

    app = _application()
    # The service does not read this setting, and its default writes files where it runs.
    Service(app, scheduler_cls=app.conf.beat_scheduler).start()


def _application() -> Any:
    from celery.exceptions import SecurityWarning
    from celery.signals import setup_logging

    from quath_site.celery import app

    # It is about running as root with pickled messages. Ours are JSON.
    warnings.filterwarnings("ignore", category=SecurityWarning)
    # It warns that the file broker's URL names no host.
    logging.getLogger("kombu.connection").addFilter(lambda line: "No hostname" not in str(line.msg))
    # While anyone listens for this, Celery leaves logging as it is.
    setup_logging.connect(lambda **_: None, weak=False)
    app.loader.import_default_modules()
    return app
