"""The Celery application. Brokers lose messages, so every task is a repeatable sweep."""

import os

from celery import Celery
from django.conf import settings

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "quath_site.settings")

app = Celery("quath")
app.conf.update(
    broker_url=settings.CELERY_BROKER_URL,
    task_default_queue=settings.QUATH_QUEUE,
    task_ignore_result=True,
    worker_enable_remote_control=False,
    worker_hijack_root_logger=False,
    # No schedule file, which a crash could leave damaged.
    beat_scheduler="celery.beat:Scheduler",
)
if settings.CELERY_BROKER_URL.startswith("filesystem"):
    folder = settings.QUATH_HOME / "broker"
    folder.mkdir(exist_ok=True)
    app.conf.broker_transport_options = dict.fromkeys(
        ("data_folder_in", "data_folder_out", "control_folder"), str(folder)
    )
