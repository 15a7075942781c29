"""The second factor: an authenticator app's codes (RFC 6238), and recovery codes."""

import base64
import hashlib
import secrets
import time
from urllib.parse import urlsplit

from cryptography.hazmat.primitives.hashes import SHA1
from cryptography.hazmat.primitives.twofactor import InvalidToken
from cryptography.hazmat.primitives.twofactor.totp import TOTP
from django.conf import settings
from django.utils import timezone

from protocol.host.addresses import is_loopback
from registry.keys import vault
from registry.models import Administrator
from registry.models.accounts import RecoveryCode

DIGITS = 6
STEP_SECONDS = 30
RECOVERY_CODES = 10
# No letter that reads as a digit. Sixteen of these are 80 bits, so a fast hash is enough.
_ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"
_MISREADINGS = str.maketrans("ilo", "110", "-")


def are_required(source: str) -> bool:
    """`source` is the browser's address, which shows up a proxy that the settings do not."""
    hosts = settings.QUATH_BIND.rpartition(":")[0], urlsplit(settings.QUATH_URL).hostname, source
    return not all(is_loopback(host) for host in hosts)


def new_secret() -> bytes:
    return secrets.token_bytes(20)


def secret_text(secret: bytes) -> str:
    return _grouped(base64.b32encode(secret).decode(), " ")


def provisioning_uri(secret: bytes, name: str) -> str:
    # Apps split the label at a colon, and a long one would make the QR code too dense to scan.
    label = f"{name[:40]}@{urlsplit(settings.QUATH_URL).hostname}".replace(":", " ")
    return _totp(secret).get_provisioning_uri(label, "Quath")


def step_of(secret: bytes, code: str) -> int | None:
    """The time step that the code is right for, allowing for a clock that is one step out."""
    now = int(time.time()) // STEP_SECONDS
    for step in (now + 1, now, now - 1):
        try:
            _totp(secret).verify(_tidy(code), step * STEP_SECONDS)
        except InvalidToken:
            continue
        return step
    return None


def spend(administrator: Administrator, code: str) -> str | None:
    """Which kind of code it was, if it was right and has not been used."""
    if administrator.second_factor_since is None:
        return None
    if len(_tidy(code)) != DIGITS:
        unused = administrator.recovery_codes.filter(digest=_digest(administrator, code))
        return "recovery code" if unused.delete()[0] else None
    step = step_of(vault.get(_secret_name(administrator)), code)
    if step is None:
        return None
    earlier = Administrator.objects.filter(id=administrator.id, last_code_step__lt=step)
    return "authenticator" if earlier.update(last_code_step=step) else None


def install(administrator: Administrator, secret: bytes, step: int) -> None:
    administrator.second_factor_since, administrator.last_code_step = timezone.now(), step
    administrator.save(update_fields=["second_factor_since", "last_code_step"])
    vault.put(_secret_name(administrator), secret)


def remove(administrator: Administrator) -> None:
    administrator.second_factor_since = None
    administrator.save(update_fields=["second_factor_since"])
    administrator.recovery_codes.all().delete()
    vault.discard(_secret_name(administrator))


def replace_recovery_codes(administrator: Administrator) -> list[str]:
    codes = [
        _grouped("".join(secrets.choice(_ALPHABET) for _ in range(16)), "-")
        for _ in range(RECOVERY_CODES)
    ]
    administrator.recovery_codes.all().delete()
    RecoveryCode.objects.bulk_create(
        RecoveryCode(administrator=administrator, digest=_digest(administrator, code))
        for code in codes
    )
    return codes


def _totp(secret: bytes) -> TOTP:
    # Many apps ignore any other hash, and HMAC does not rest on collision resistance.
    return TOTP(secret, DIGITS, SHA1(), STEP_SECONDS)  # noqa: S303


def _secret_name(administrator: Administrator) -> str:
    return f"authenticator/{administrator.id}"


def _grouped(text: str, separator: str) -> str:
    return separator.join(text[start : start + 4] for start in range(0, len(text), 4))


def _tidy(code: str) -> bytes:
    return "".join(code.lower().split()).translate(_MISREADINGS).encode(errors="replace")


def _digest(administrator: Administrator, code: str) -> bytes:
    return hashlib.sha3_256(b"quath/1 recovery" + administrator.id.bytes + _tidy(code)).digest()
