"""Sending checkpoints off the machine, where a later rewriting of the log cannot reach them."""

from datetime import timedelta

from django.db import transaction

from registry.audit.exports import note_issued
from registry.audit.head import read_head
from registry.models.seal import Job
from registry.notices.outbox import NoticeKind, post, subscribers

NAME = "checkpoint"
EVERY = timedelta(hours=1)


def send_checkpoint() -> bool:
    """Queue the newest one, if a channel wants it, the log has grown and the hour has passed."""
    if not subscribers(NoticeKind.AUDIT_CHECKPOINT):
        return False
    head = read_head()
    size = head.checkpoint.size
    with transaction.atomic():
        if not Job.claim(NAME, EVERY, position__lt=size):
            return False
        Job.objects.filter(name=NAME).update(position=size)
        note_issued(head)
        text = f"The audit trail has {size:,} sealed events. Keep this for `quath-audit --since`."
        post(NoticeKind.AUDIT_CHECKPOINT, text, checkpoint=head.note.decode())
    return True
