"""Moving old events out of the database. Their hashes stay, so the tree does not change."""

from datetime import datetime
from pathlib import Path

from django.db import transaction
from django.db.models import Subquery

from protocol.auditor.files import progress_bar, verify_path
from registry.audit.counts import forget_recorded
from registry.audit.exports import export_selection
from registry.audit.folders import require_free, write_files
from registry.audit.head import hold_head
from registry.audit.retention import archived_count
from registry.audit.sealer import seal
from registry.audit.syslog import require_forwarded
from registry.audit.tree import batches_of
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import SERVER, record
from registry.models import Event
from registry.models.seal import Seal
from registry.roles import Capability
from registry.text import clean_reason


def archive(
    actor: Actor, folder: Path, before: datetime, reason: str = "", *, progress: bool = False
) -> range:
    """Archive the log up to its first event of `before` or later. Returns the positions moved."""
    actor.require(Capability.MANAGE_KEYS)
    reason = clean_reason(reason)
    size, start = seal().checkpoint.size, archived_count()
    _finish_earlier_archive(start)
    positions = range(start, _first_position_from(before, range(start, size)))
    if not positions:
        raise OperationError(f"No event in the database is older than {before.isoformat()}.")
    require_forwarded(positions.stop)
    require_free(folder)

    export = export_selection(actor, positions, {"archive of lines": _lines(positions)})
    with progress_bar("Archiving", len(positions), " events", shown=progress) as bar:
        write_files(folder, export.files(bar.update))
    # From the disk, and by the auditor's own verifier, before anything is deleted.
    verify_path(folder, export.head.key.signer.verifier, progress=progress)

    with transaction.atomic():
        hold_head()
        if archived_count() != start:
            raise OperationError(f"Another archive was made meanwhile. Discard {folder}.")
        details = {"start": start, "end": positions.stop, "folder": str(folder.absolute())}
        record(Action.AUDIT_ARCHIVE, actor, SERVER, details, reason=reason)
    seal()
    _delete(positions)
    forget_recorded(before)
    return positions


def _lines(positions: range) -> str:
    return f"{positions.start + 1} to {positions.stop}"


def _first_position_from(moment: datetime, positions: range) -> int:
    for leaves in batches_of(positions):
        for position, time in leaves.order_by("position").values_list("position", "event__time"):
            if time is not None and time >= moment:
                return int(position)
    return positions.stop


def _finish_earlier_archive(archived: int) -> None:
    """Deletion goes from old to new, so if it was interrupted the last archived event remains."""
    if Event.objects.filter(leaf__position=archived - 1).exists():
        _delete(range(archived))


def _delete(positions: range) -> None:
    # Short transactions, since on SQLite devices wait for each one.
    for leaves in batches_of(positions):
        with transaction.atomic():
            Seal.objects.update(archiving_below=positions.stop)
            Event.objects.filter(id__in=Subquery(leaves.values("event_id"))).delete()
            Seal.objects.update(archiving_below=0)
