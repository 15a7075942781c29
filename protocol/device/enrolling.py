"""How a new credential takes over from the keys that a device already has.

It waits beside them until the server signs for a *new* request under its key. An old CYCLEOK is
not enough: anyone could have kept one back, and delivered it after a later re-enrolment.
"""

from contextlib import suppress

from protocol.device.keyfile import Enrolment, KeyFile
from protocol.device.session import Session
from protocol.permissions import NO_PERMISSIONS
from protocol.refusals import Refused


def find(key_file: KeyFile, credential: bytes) -> Enrolment | None:
    return next((one for one in key_file.enrolments if one.credential == credential), None)


def stage(key_file: KeyFile, offered: Enrolment, replace: bool) -> bool:
    """Put a credential in the file, and say whether it leaves anything to do."""
    if offered.credential in key_file.spent:
        return False
    known = find(key_file, offered.credential)
    if known is None:
        key_file.enrolments.append(offered)
        return True
    if not known.finished:
        # The same key may come again with the server's address or pin put right.
        known.server_url = offered.server_url
        if known.pin.key is None and known.recovery is None:
            known.pin = offered.pin
    elif known is key_file.enrolments[0] or (known.set_aside and not replace):
        return False
    known.set_aside = False
    return True


def finish(key_file: KeyFile, enrolment: Enrolment, session: Session) -> None:
    session.finish_enrolment()
    if len(key_file.enrolments) == 1:
        return
    if not session.proved:
        # A refusal is as good a proof as a token.
        with suppress(Refused):
            session.stamp(NO_PERMISSIONS)
    promote(key_file, enrolment)
    key_file.save()


def promote(key_file: KeyFile, proved: Enrolment) -> None:
    """Put a proved enrolment in use, and erase only those keys that its proof shows to be dead."""
    kept = [proved]
    for other in key_file.enrolments:
        if other is proved:
            continue
        same_device = (other.client_id, other.server_url) == (proved.client_id, proved.server_url)
        if same_device and other.finished:
            key_file.spent.append(other.credential)
        else:
            other.set_aside = True
            kept.append(other)
    key_file.enrolments = kept
