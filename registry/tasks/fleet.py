"""The fleet's background work. Each task is safe to lose, to repeat and to run on two nodes."""

from celery import shared_task

from registry.lifecycle import purge, sweeps
from registry.notices import delivery
from registry.operations import master_key

#: Seconds.
SCHEDULE = {"lifecycle.sweep": 3, "lifecycle.send_notices": 3, "lifecycle.purge": 60}


@shared_task(name="lifecycle.sweep")
def sweep() -> None:
    master_key.declare_held_key()
    sweeps.tick()


@shared_task(name="lifecycle.send_notices")
def send_notices() -> None:
    delivery.start_senders()


@shared_task(name="lifecycle.purge")
def purge_rows() -> None:
    purge.purge()
