"""The Celery application. Brokers lose messages, so every task is a repeatable sweep."""

import os
import threading
from collections import defaultdict
from importlib import import_module
from typing import Any

import django
from celery import Celery, Task
from django.apps import apps
from django.conf import settings
from kombu.transport import TRANSPORT_ALIASES

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "quath_site.settings")
# `serve` has run them, and they would load the whole console into the worker.
os.environ.setdefault("CELERY_SKIP_CHECKS", "1")
if not apps.ready:
    django.setup()

TASK_MODULES = ("registry.tasks.fleet", "registry.tasks.trail")
TRANSPORT_ALIASES.update(
    filesystem="quath_site.serving.file_broker:Transport",
    redis="quath_site.brokers:Redis",
    rediss="quath_site.brokers:Redis",
    amqp="quath_site.brokers:Amqp",
    pyamqp="quath_site.brokers:Amqp",
    amqps="quath_site.brokers:Amqps",
)

_running: dict[str, threading.Lock] = defaultdict(threading.Lock)


class OneAtATime(Task):
    """Skips a run while the last one goes on, so that one slow task cannot fill the pool."""

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        lock = _running[self.name]
        if lock.acquire(blocking=False):
            try:
                self.run(*args, **kwargs)
            finally:
                lock.release()


app = Celery("quath", task_cls=OneAtATime)
app.conf.update(
    broker_url=settings.CELERY_BROKER_URL,
    broker_connection_retry_on_startup=True,
    broker_connection_max_retries=None,
    task_default_queue=settings.QUATH_QUEUE,
    task_ignore_result=True,
    task_publish_retry=False,
    result_expires=None,
    worker_enable_remote_control=False,
    worker_hijack_root_logger=False,
    beat_scheduler="quath_site.serving.scheduler:Scheduler",
    beat_schedule={
        name: {"task": name, "schedule": seconds}
        for module in TASK_MODULES
        for name, seconds in import_module(module).SCHEDULE.items()
    },
)
if settings.CELERY_BROKER_URL.startswith("filesystem"):
    # kombu warns of a URL with no host, though none is used.
    app.conf.broker_url = "filesystem://localhost"
    app.conf.broker_transport_options = {"folder": str(settings.QUATH_HOME / "broker")}
elif settings.CELERY_BROKER_URL.startswith("redis"):
    # Without these, a connection that dies in silence would hold the scheduler for ever.
    app.conf.broker_transport_options = {"socket_timeout": 30, "socket_connect_timeout": 5}
    if settings.CELERY_BROKER_URL.startswith("rediss"):
        # Or kombu would warn that it checks nothing, which the transport has put right.
        app.conf.broker_use_ssl = {"ssl_cert_reqs": "required"}
else:
    app.conf.broker_transport_options = {"read_timeout": 30, "write_timeout": 30}
