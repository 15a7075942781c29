"""What every page must say about the work that goes on behind it."""

from datetime import timedelta
from typing import NamedTuple

from django.utils import timezone

from registry.audit.status import seal_status
from registry.models import Administrator
from registry.models.heartbeats import Heartbeat

_RESTART = "Ask whoever runs this server to check its worker and scheduler."


class Trouble(NamedTuple):
    tone: str
    title: str
    text: str
    url: str = ""
    link: str = ""


def troubles(person: Administrator) -> list[Trouble]:
    found = []
    seal = seal_status()
    if seal.alarm:
        found.append(Trouble("error", "The audit trail failed its check.", seal.alarm))
    elif seal.late:
        found.append(Trouble("warning", "Sealing has stopped.", _RESTART))
    if Heartbeat.objects.filter(finished_at__lt=timezone.now() - timedelta(hours=1)).exists():
        found.append(Trouble("warning", "Sweeps have stopped.", _RESTART))
    return found
