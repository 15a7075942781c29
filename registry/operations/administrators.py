"""Adding administrators."""

from uuid import uuid4

from django.db import IntegrityError, transaction

from protocol.keys import PublicKey
from registry.actors import Actor
from registry.audit.actions import Action
from registry.audit.events import record, subject_of
from registry.errors import OperationError
from registry.models import Administrator, Identity, Key
from registry.roles import Capability, Role
from registry.text import clean_text


def add_key_holder(actor: Actor, name: str, key: PublicKey) -> Administrator:
    """A Registrar who keeps their own key, and has no password for the console."""
    actor.require(Capability.MANAGE_PEOPLE)
    name = Administrator.normalize_username(clean_text(name, "name", required=True))
    administrator = Administrator(id=uuid4(), name=name, role=Role.REGISTRAR, holds_own_key=True)
    administrator.set_unusable_password()
    with transaction.atomic():
        row = Key.of(key, owner=Identity.objects.create(id=administrator.id))
        try:
            row.save()
        except IntegrityError:
            raise OperationError("That public key is or once was in use.", "public_key") from None
        administrator.key = row
        try:
            administrator.save(force_insert=True)
        except IntegrityError:
            raise OperationError(f"The name {name!r} is taken.", "name") from None
        after = {"role": administrator.role, "fingerprint": row.fingerprint}
        record(Action.ADMINISTRATOR_ADD, actor, subject_of(administrator), {"after": after})
    return administrator
