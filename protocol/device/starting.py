"""The key file that an enrolment starts from. One that cannot be opened is kept, for mending."""

import os
from pathlib import Path

from protocol.device import sealing
from protocol.device.keyfile import Enrolment, KeyFile
from protocol.host.errors import DamagedFile, StorageError
from protocol.host.storage import followed, write_private
from protocol.host.timing import Deadline


def read_or_start_again(
    path: Path, offered: Enrolment, replace: bool, deadline: Deadline
) -> KeyFile:
    try:
        return KeyFile.read(path, deadline) or KeyFile(path)
    except sealing.SealedElsewhere as error:
        # Only a new credential is a cure, and the fault may lie in the choice of TPM.
        if offered.credential in error.credentials and not replace:
            raise
        name = "sealed-elsewhere"
    except DamagedFile:
        name = "damaged"
    key_file, real = KeyFile(path), followed(path)
    aside = real.with_name(f"{name}-{os.urandom(4).hex()}.json")
    try:
        if sealing.looks_sealed(real):
            key_file.seal_to_tpm(deadline)
            # It stays until a sealed one replaces it, so no crash can lead to one in the clear.
            write_private(aside, real.read_bytes())
        else:
            real.rename(aside)
    except OSError as error:
        raise StorageError(f"cannot move {path} aside: {error.strerror}") from error
    return key_file
