"""Recording a refusal that changed nothing. Anyone can replay its request, so only once."""

import hashlib

from django.db import IntegrityError, transaction

from protocol.messages import Cycle, Deregister, Stamp
from protocol.refusals import Reason
from protocol.server.store import NoteRefusal
from registry.events.writing import Entry
from registry.models import Client, SeenRefusal
from registry.store import clones


def note_refusal(work: NoteRefusal, key_id: int | None, event: Entry, now: float) -> bool:
    """Whether it was new. `key_id` is the device's current key, if the device is known."""
    request = work.request
    digest = hashlib.sha3_256(bytes([work.reason]) + bytes(request)).digest()
    if work.replayed or SeenRefusal.objects.filter(digest=digest).exists():
        return False
    by_device = isinstance(request, Stamp | Cycle) or (
        isinstance(request, Deregister) and request.signer_id == request.client_id
    )
    with transaction.atomic():
        try:
            with transaction.atomic():
                SeenRefusal.objects.create(digest=digest, key_id=key_id if by_device else None)
        except IntegrityError:
            return False
        event.event().save(force_insert=True)
        # A device mends a wrong time by itself, so that never explains why it cannot connect.
        if by_device and work.reason is not Reason.WRONG_TIME:
            Client.objects.filter(id=request.client_id).update(
                last_refusal=work.reason, last_refusal_at=now
            )
        elif isinstance(request, Stamp) and work.client and key_id is not None:
            sent, current = request.preview.protocol_time, work.client.protocol_time
            clones.note_wrong_time(request.client_id, key_id, sent, current, now)
    return True
