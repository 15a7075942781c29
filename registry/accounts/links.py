"""One-time links. Only a hash of the token is stored.

The token travels in the query, which Django leaves out of its warnings, and the page that takes
it redirects at once, so that it is never a Referer.
"""

import hashlib
import logging
import re
import secrets
from datetime import timedelta

from django.db.models import QuerySet
from django.utils import timezone

from registry.formats.urls import public_url
from registry.models.accounts import Invitation

LIFETIME = timedelta(days=7)
RESET_LIFETIME = timedelta(days=1)
_TOKEN = re.compile(r"link1_[0-9a-f]+")


def issue(purpose: Invitation.Purpose, **fields: object) -> str:
    """The URL, which nothing can show again."""
    token, now = f"link1_{secrets.token_hex(24)}", timezone.now()
    lifetime = RESET_LIFETIME if purpose == Invitation.Purpose.RESET else LIFETIME
    Invitation.objects.filter(expires_at__lte=now).delete()
    Invitation.objects.create(
        digest=_digest(token), purpose=purpose, expires_at=now + lifetime, **fields
    )
    return f"{public_url('console:welcome')}?token={token}"


def live() -> QuerySet[Invitation]:
    return Invitation.objects.filter(expires_at__gt=timezone.now())


def find(token: str) -> Invitation | None:
    return live().filter(digest=_digest(token)).first()


def _digest(token: str) -> bytes:
    return hashlib.sha3_256(token.encode(errors="replace")).digest()


def _hide(record: logging.LogRecord) -> bool:
    """Django's warnings quote the path and the Referer, where a mangled link may turn up."""
    message = record.getMessage()
    if _TOKEN.search(message):
        record.msg, record.args = _TOKEN.sub("[link]", message), ()
    return True


for _logger in ("django.request", "django.security.csrf"):
    logging.getLogger(_logger).addFilter(_hide)
