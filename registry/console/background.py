"""What every page must say about the work that goes on behind it."""

from datetime import datetime
from typing import NamedTuple

from django.urls import reverse

from registry.audit.status import SealStatus, seal_status
from registry.lifecycle import heartbeats
from registry.models import Administrator
from registry.models.notices import Channel
from registry.models.witnesses import Witness
from registry.roles import Capability


class Job(NamedTuple):
    name: str
    last_run: datetime | None
    stopped: bool


class Trouble(NamedTuple):
    tone: str
    title: str
    text: str
    url: str = ""
    link: str = ""


class Background(NamedTuple):
    jobs: tuple[Job, Job]
    troubles: list[Trouble]

    @property
    def has_stopped(self) -> bool:
        return any(job.stopped for job in self.jobs)


def state(person: Administrator, seal: SealStatus | None = None) -> Background:
    pulses, seal = heartbeats.status(), seal or seal_status()
    sweeps, sealing = Job("Sweeps", *pulses[heartbeats.SWEEPS]), pulses[heartbeats.SEALING]
    seals = Job("Sealing", sealing.last_run, sealing.stopped or seal.late)
    what_to_do = f"{reverse('admin:index')}#background", "What to do"
    troubles = []
    if seal.alarm:
        title = "The audit trail failed its check."
        if person.can(Capability.VIEW_AUDIT):
            troubles.append(
                Trouble("error", title, seal.alarm, reverse("console:audit"), "Look into it")
            )
        else:
            troubles.append(Trouble("error", title, "Tell an Owner or an Auditor."))
    elif seals.stopped:
        text = "New audit events are recorded, but not yet sealed against tampering."
        troubles.append(Trouble("warning", "Sealing has stopped.", text, *what_to_do))
    if sweeps.stopped:
        text = "No notices go out about keys or silent devices."
        troubles.append(Trouble("warning", "Sweeps have stopped.", text, *what_to_do))
    return Background((sweeps, seals), troubles + _witness_troubles(person))


def _witness_troubles(person: Administrator) -> list[Trouble]:
    troubled = list(Witness.serving().exclude(alarm="", error=""))
    may_look = person.can(Capability.VIEW_AUDIT)
    link = (reverse("admin:registry_witness_changelist"), "Look into it") if may_look else ()
    if any(witness.alarm for witness in troubled):
        text = "The audit trail may have been rolled back or rewritten."
        text += "" if may_look else " Tell an Owner or an Auditor."
        return [Trouble("error", "A witness has seen another history.", text, *link)]
    if troubled and may_look:
        text = "Quath keeps trying. Until then, exports may lack its cosignature."
        return [Trouble("warning", "A witness is not cosigning.", text, *link)]
    return []


def notice_troubles(person: Administrator) -> list[Trouble]:
    """No notice can tell of this one."""
    if not Channel.objects.filter(failures__gt=0).exists():
        return []
    url = reverse("admin:registry_channel_changelist")
    link = (url, "See why") if person.can(Capability.MANAGE_POLICY) else ()
    text = "A mail server or webhook is failing. Quath keeps trying."
    return [Trouble("warning", "Notices are not being delivered.", text, *link)]
