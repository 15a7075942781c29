"""Inviting a person, and what happens when they open the link."""

from uuid import uuid4

from protocol.keys import PrivateKey
from protocol.suites import DEFAULT_ADMINISTRATOR_SUITE
from registry.accounts import first_run, links, lockout, passwords, signing
from registry.accounts.turns import changing_people
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor, Kind, administrator_actor
from registry.events.origins import RequestOrigin
from registry.events.writing import Subject, record, subject_of
from registry.keys.signers import Signer
from registry.models import Administrator, Identity
from registry.models.accounts import Invitation
from registry.operations.administrators import (
    clean_name,
    clean_role,
    inviter,
    require_free,
    require_owner,
)
from registry.roles import Role

Purpose = Invitation.Purpose
DEAD_LINK = "This link has been used, has been cancelled or has expired."


def invite(actor: Actor, name: str, role: str) -> str:
    """The link. It replaces any earlier one for that name."""
    with changing_people():
        require_owner(actor)
        name, role = clean_name(name), clean_role(role)
        require_free(name)
        if role != Role.OWNER and first_run.is_needed():
            raise OperationError("The first person must be an Owner.", "role")
        # Not `iexact`: SQLite knows no case beyond ASCII.
        for earlier in Invitation.objects.filter(purpose=Purpose.JOIN):
            if earlier.name.casefold() == name.casefold():
                earlier.delete()
                action = Action.ADMINISTRATOR_CANCEL_INVITATION
                record(action, actor, _invitee(earlier.name), reason="replaced by a new one")
        record(Action.ADMINISTRATOR_INVITE, actor, _invitee(name), {"after": {"role": role}})
        return links.issue(Purpose.JOIN, name=name, role=role, invited_by_id=inviter(actor))


def cancel(actor: Actor, invitation: Invitation) -> None:
    with changing_people():
        require_owner(actor)
        if not Invitation.objects.filter(pk=invitation.pk).delete()[0]:
            raise OperationError(DEAD_LINK)
        record(Action.ADMINISTRATOR_CANCEL_INVITATION, actor, _invitee(invitation.name))


def accept(
    origin: RequestOrigin, token: str, password: str, name: str = ""
) -> tuple[Administrator, Signer]:
    """Spend a link on a password and a new signing key. Only the first Owner gives a `name`."""
    invitation = links.find(token)
    if invitation is None:
        raise OperationError(DEAD_LINK)
    name = invitation.name or clean_name(name)
    hashed = passwords.hash_new(password, name)
    key = PrivateKey.generate(DEFAULT_ADMINISTRATOR_SUITE)
    wrapped = signing.wrap(key, password)
    with changing_people():
        if not links.live().filter(digest=invitation.digest).delete()[0]:
            raise OperationError(DEAD_LINK)
        Invitation.objects.filter(purpose=Purpose.FIRST_OWNER).delete()
        administrator = invitation.administrator or _create(name, invitation.role)
        administrator.password = hashed
        administrator.save(update_fields=["password"])
        signing.install(administrator, key.public_key, wrapped)
        lockout.clear(administrator)
        after = {"role": administrator.role, "fingerprint": key.public_key.fingerprint.hex()}
        is_reset = invitation.purpose == Purpose.RESET
        record(
            Action.ADMINISTRATOR_CHANGE_PASSWORD if is_reset else Action.ADMINISTRATOR_ADD,
            administrator_actor(administrator, origin),
            subject_of(administrator),
            {
                "after": after,
                "link": invitation.purpose,
                "invited_by": invitation.invited_by.name if invitation.invited_by else None,
            },
        )
    return administrator, Signer(administrator.id, key)


def _create(name: str, role: str) -> Administrator:
    require_free(name)
    identity = Identity.objects.create(id=uuid4())
    return Administrator.objects.create(id=identity.id, name=name, role=role)


def _invitee(name: str) -> Subject:
    return Subject(Kind.ADMINISTRATOR, "", name)
