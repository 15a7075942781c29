"""The credentials with which services introspect."""

import secrets
from collections.abc import Iterable
from datetime import timedelta

from django.db import IntegrityError, transaction
from django.db.models import F
from django.utils import timezone

from protocol.errors import Malformed
from protocol.signatures.authorities import normal_authority
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor
from registry.events.writing import record, subject_of
from registry.models import Service
from registry.operations.tokens import hash_service_secret
from registry.roles import Capability
from registry.text import clean_reason, clean_text

# Every check by the service reads them all.
MAX_HOSTS = 50


def add(actor: Actor, name: str, hosts: Iterable[str] = ()) -> tuple[Service, str]:
    """The service, and the only copy of its secret."""
    actor.require(Capability.MANAGE_POLICY)
    name, secret = clean_text(name, "name", required=True), _new_secret()
    listed = clean_hosts(hosts)
    with transaction.atomic():
        try:
            service = Service.objects.create(
                name=name, hosts=" ".join(listed), secret_hash=hash_service_secret(secret)
            )
        except IntegrityError:
            raise OperationError(f"A service named {name!r} already exists.", "name") from None
        record(
            Action.SERVICE_ADD,
            actor,
            subject_of(service),
            {"after": {"name": name, "hosts": listed}},
        )
    return service, secret


def rotate_secret(actor: Actor, service: Service, overlap: timedelta, reason: str) -> str:
    """The new secret. The present one works for `overlap` more, and any older one stops now.

    It is refused if there has been a rotation that `service` does not know of: a second one,
    such as from a reload, would cut off the secret that is still in use.
    """
    actor.require(Capability.MANAGE_POLICY)
    secret, until = _new_secret(), timezone.now() + overlap
    as_seen = Service.objects.filter(
        id=service.id, old_secret_expires_at=service.old_secret_expires_at
    )
    with transaction.atomic():
        if not as_seen.update(
            old_secret_hash=F("secret_hash"),
            old_secret_expires_at=until,
            secret_hash=hash_service_secret(secret),
        ):
            raise OperationError(
                "The secret has been replaced since this form was opened, and is not shown again. "
                "To replace it once more, start from Services."
            )
        details = {"old_secret_expires_at": until.isoformat()}
        action = Action.SERVICE_ROTATE_SECRET
        record(action, actor, subject_of(service), details, reason=clean_reason(reason))
    service.old_secret_expires_at = until
    return secret


def set_hosts(actor: Actor, service: Service, hosts: Iterable[str], reason: str = "") -> bool:
    """It is refused if they are no longer those that `service` has."""
    actor.require(Capability.MANAGE_POLICY)
    before, after = service.hosts.split(), clean_hosts(hosts)
    if before == after:
        return False
    with transaction.atomic():
        as_seen = Service.objects.filter(id=service.id, hosts=service.hosts)
        if not as_seen.update(hosts=" ".join(after)):
            raise OperationError("Someone else has just changed this service's hosts.", "hosts")
        details = {"before": {"hosts": before}, "after": {"hosts": after}}
        action = Action.SERVICE_SET_HOSTS
        record(action, actor, subject_of(service), details, reason=clean_reason(reason))
    service.hosts = " ".join(after)
    return True


def clean_hosts(hosts: Iterable[str]) -> list[str]:
    cleaned = set()
    for host in hosts:
        try:
            cleaned.add(normal_authority(host.strip()))
        except Malformed as fault:
            raise OperationError(f"{host[:60]!r} is not a host: {fault}.", "hosts") from None
    if len(cleaned) > MAX_HOSTS:
        raise OperationError(f"A service has at most {MAX_HOSTS} hosts.", "hosts")
    return sorted(cleaned)


def set_active(actor: Actor, service: Service, active: bool, reason: str) -> bool:
    actor.require(Capability.MANAGE_POLICY)
    with transaction.atomic():
        if not Service.objects.filter(id=service.id, is_active=not active).update(is_active=active):
            return False
        details = {"before": {"is_active": not active}, "after": {"is_active": active}}
        action = Action.SERVICE_ENABLE if active else Action.SERVICE_DISABLE
        record(action, actor, subject_of(service), details, reason=clean_reason(reason))
    return True


def _new_secret() -> str:
    # Hexadecimal needs no quoting in a shell, a URL or HTTP Basic.
    return secrets.token_hex(32)
