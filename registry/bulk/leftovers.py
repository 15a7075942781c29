"""Knowing the ZIP of an import that was killed before its commit."""

import re
from contextlib import suppress
from typing import BinaryIO

from protocol.credentials import PREFIX, Credential
from protocol.errors import Malformed
from registry.models import Identity, ServerKey

_START = re.compile(rb"PK\x03\x04.{26}labels\.html", re.DOTALL)
_START_SIZE = 41
# The ZIP does not compress credentials, so they can be found even if it is cut short.
_CREDENTIAL = re.compile(rf"{PREFIX}[\w-]{{64,}}".encode())
_LOOKED_UP_TOGETHER = 500


def is_unfinished(file: BinaryIO) -> bool:
    """It is a batch's, and every credential in it is of this server and was never registered."""
    start = file.read(_START_SIZE)
    is_cut_at_once = len(start) < _START_SIZE and b"PK\x03\x04".startswith(start[:4])
    if not (is_cut_at_once or _START.match(start)):
        return False
    credentials = []
    for line in file:
        for text in _CREDENTIAL.findall(line):
            with suppress(Malformed):
                credentials.append(Credential.from_text(text.decode()))
    pins = {credential.server_fingerprint.hex() for credential in credentials}
    if ServerKey.objects.filter(key__fingerprint__in=pins).count() < len(pins):
        return False
    ids = [credential.client_id for credential in credentials]
    return not any(
        Identity.objects.filter(id__in=ids[at : at + _LOOKED_UP_TOGETHER]).exists()
        for at in range(0, len(ids), _LOOKED_UP_TOGETHER)
    )
