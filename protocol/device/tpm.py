"""Keys that only this machine's TPM 2.0 can derive, through tpm2-tools.

A key is the HMAC of a salt under a primary key of the owner hierarchy. The TPM makes that afresh
from its own seed, so nothing is stored in it, and the one secret that moves comes out by a pipe.
"""

import hashlib
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from protocol.host.errors import StorageError
from protocol.host.timing import Deadline, jitter

# Left to themselves, the tools would go on to any simulator that listens on this machine.
DEFAULT_TCTI = "device:/dev/tpmrm0"
KEY_SIZE = 32
_ATTEMPTS = 4
_LEAST_SECONDS = 2.0
# The template decides the key, so any change to these two strands every sealed device.
# Without `noda`, each power cut would count towards the dictionary-attack lock-out.
_ATTRIBUTES = "fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda|sign"
# It stands as a policy that nothing satisfies, and tells our key from other programs'.
_MARK = hashlib.sha256(b"quath-device key file 1").digest()
_CAUSES = {
    "Could not load tcti": "it is absent or busy, or this user may not open it (see group tss)",
    "authorization failure": "its owner hierarchy has a password",
    "hierarchy is not enabled": "its owner hierarchy is switched off",
    "out of memory": "it is busy with other programs' objects",
}


class TpmError(StorageError):
    """The TPM cannot be used now. The key file may well be good."""


def derive(salt: bytes, deadline: Deadline) -> bytes:
    # By a clock of its own, and with a little time even after a long wait for the lock.
    deadline = Deadline(max(deadline.remaining, _LEAST_SECONDS))
    for attempt in range(1, _ATTEMPTS):
        with suppress(TpmError):
            return _derive(salt, deadline)
        time.sleep(min(jitter(0.05, 0.15) * attempt, deadline.remaining))
    return _derive(salt, deadline)


def _derive(salt: bytes, deadline: Deadline) -> bytes:
    with _in_memory(_MARK, salt, b"") as files:
        mark, message, context = (f"/proc/self/fd/{file}" for file in files)
        template = ["-g", "sha256", "-G", "hmac:sha256", "-a", _ATTRIBUTES, "-L", mark]
        try:
            _run(deadline, "createprimary", "-Q", "-C", "o", *template, "-c", context, files=files)
            key = _run(deadline, "hmac", "-c", context, "-g", "sha256", message, files=files)
        finally:
            with suppress(TpmError):
                _flush_our_objects(deadline)
    if len(key) != KEY_SIZE:
        raise _unusable("tpm2_hmac gave no key")
    return key


def _flush_our_objects(deadline: Deadline) -> None:
    """Without a resource manager they stay loaded, and a TPM may have room for only three."""
    for handle in re.findall(rb"0x80[0-9A-Fa-f]{6}", _run(deadline, "getcap", "handles-transient")):
        if _MARK.hex().encode() in _run(deadline, "readpublic", "-c", handle.decode()):
            _run(deadline, "flushcontext", handle.decode())


@contextmanager
def _in_memory(*contents: bytes) -> Iterator[list[int]]:
    """The tools want files. None of these is secret, but the disk may be full or read-only."""
    files: list[int] = []
    try:
        for content in contents:
            files.append(os.memfd_create("quath-tpm"))
            os.write(files[-1], content)
        yield files
    except (OSError, AttributeError) as error:
        raise _unusable(f"this system gives no file in memory ({error})") from None
    finally:
        for file in files:
            os.close(file)


def _run(deadline: Deadline, tool: str, *arguments: str, files: list[int] | None = None) -> bytes:
    try:
        result = subprocess.run(
            [f"tpm2_{tool}", *arguments],
            env={**os.environ, "TPM2TOOLS_TCTI": _tcti()},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            pass_fds=files or (),
            timeout=deadline.remaining,
        )
    except subprocess.TimeoutExpired:
        raise _unusable("it is busy, and has not answered in time") from None
    except OSError as error:
        raise _unusable(f"install tpm2-tools (tpm2_{tool}: {error.strerror})") from None
    if result.returncode:
        said = result.stderr.decode(errors="replace")
        causes = [cause for sign, cause in _CAUSES.items() if sign in said]
        causes += re.findall(r"^ERROR: (.*)", said, re.MULTILINE)
        raise _unusable(causes[0] if causes else f"tpm2_{tool} failed")
    return result.stdout


def _tcti() -> str:
    return os.environ.get("TPM2TOOLS_TCTI") or DEFAULT_TCTI


def _unusable(cause: str) -> TpmError:
    return TpmError(f"cannot use the TPM at {_tcti()} (TPM2TOOLS_TCTI): {cause}")
