"""Who may sign for a device."""

from typing import NamedTuple
from uuid import UUID

from django.db.models import F, QuerySet

from protocol.keys import PrivateKey
from registry.models import Administrator
from registry.roles import SIGNING_ROLES


class Signer(NamedTuple):
    """An administrator with their key unlocked."""

    administrator_id: UUID
    key: PrivateKey


def find_signer(administrator_id: UUID) -> Administrator | None:
    """With their key, if they may register devices now."""
    return _signers().select_related("key").filter(id=administrator_id).first()


def hold_signer(administrator: Administrator) -> bool:
    """Whether that key may still register. If so, nobody retires it until the transaction ends."""
    unchanged = _signers().filter(id=administrator.id, key=administrator.key)
    return bool(unchanged.update(key_id=F("key_id")))


def _signers() -> QuerySet[Administrator]:
    return Administrator.objects.filter(is_active=True, role__in=SIGNING_ROLES, key__isnull=False)
