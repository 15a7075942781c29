"""The newest checkpoint: in the database, and in a file that a database rollback cannot reach."""

from pathlib import Path
from typing import NamedTuple

from django.conf import settings
from django.db.models import F
from filelock import FileLock

from protocol.errors import QuathError
from protocol.host.storage import write_private
from protocol.transparency.checkpoints import Checkpoint
from protocol.transparency.merkle import BadProof, verify_consistency
from registry.audit.tree import Hashes, Tampered
from registry.errors import OperationError
from registry.keys.log_keys import LogKey, has_log_key, log_key
from registry.models.seal import Seal

_DELETED = "The checkpoint or its key was deleted from the database."
_RECOVERY = "If that was a deliberate restore, run `quath audit_recover`."


class Head(NamedTuple):
    key: LogKey
    note: bytes
    checkpoint: Checkpoint
    seal: Seal

    @property
    def vkey(self) -> bytes:
        """As a file holds it."""
        return f"{self.key.signer.verifier}\n".encode()

    @property
    def note_for_witnesses(self) -> bytes:
        return self.key.second_signer.add_signature(self.note)


def read_head() -> Head:
    """With its signature verified."""
    # A recovery replaces the key and the checkpoint together, perhaps between these two reads.
    for _ in range(2):
        if (seal := Seal.objects.first()) is None:
            raise Tampered(_DELETED)
        try:
            key = log_key()
        except OperationError:
            if has_log_key():
                raise
            raise Tampered(_DELETED) from None
        try:
            note = str(seal.checkpoint).encode()
            return Head(key, note, key.signer.verifier.open(note), seal)
        except QuathError as error:
            cause = error
    raise Tampered(f"The checkpoint in the database was altered: {cause}.")


def hold_head() -> None:
    """Wait for any other node's sealer, and keep it out until this transaction ends."""
    Seal.objects.update(archiving_below=F("archiving_below"))


def node_lock() -> FileLock:
    """Held around each use of the file, so that it never gets ahead of what its reader has seen."""
    return FileLock(settings.QUATH_HOME / "audit-checkpoint.lock")


def remembered_note() -> bytes:
    try:
        return _path().read_bytes()
    except FileNotFoundError:
        return b""


def remember(note: bytes) -> None:
    if note != remembered_note():
        write_private(_path(), note)


def origin_of_note(note: bytes) -> str:
    return note.partition(b"\n")[0].decode(errors="replace")


def require_no_rollback(head: Head) -> None:
    """Under `node_lock`: the head must extend the last checkpoint that this node saw."""
    note, now = remembered_note(), head.checkpoint
    if note in (b"", head.note) or origin_of_note(note) in head.key.retired:
        return
    try:
        then = head.key.signer.verifier.open(note)
    except QuathError as error:
        raise Tampered(
            f"The database does not hold the log that {_path()} belongs to ({error}). {_RECOVERY}"
        ) from None
    try:
        proof = Hashes().consistency_proof(then.size, now.size)
        verify_consistency(then.size, then.root, now.size, now.root, proof)
    except BadProof:
        raise Tampered(
            f"The log was rolled back: {then.size:,} events were sealed, and the database's "
            f"{now.size:,} do not continue them. {_RECOVERY}"
        ) from None


def _path() -> Path:
    return Path(settings.QUATH_HOME, "audit-checkpoint")
