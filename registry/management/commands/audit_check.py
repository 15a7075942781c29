from typing import Any

from protocol.auditor.files import progress_bar
from registry.audit.check import check
from registry.audit.status import seal_status
from registry.events.actors import Actor
from registry.management.base import QuathCommand


class Command(QuathCommand):
    help = "Recompute the audit trail's tree, name the first bad event if there is one, and seal."

    def run(self, actor: Actor, **options: Any) -> object:
        with progress_bar("Checking", seal_status().size, " events", shown=True) as bar:
            checkpoint = check(bar.update).checkpoint
        return {"log": checkpoint.origin, "events": checkpoint.size}
