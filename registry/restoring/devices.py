"""Doing again to a device what a genuine event says was done. Each returns the device."""

from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID

from django.conf import settings

from protocol.server.records import Origin, State
from protocol.server.standing import key_share
from protocol.suites import SUITES, SUITES_BY_ID
from registry.events.actions import Action
from registry.models import Client, Event, Group, Identity, Key, KeyPhase
from registry.models.batches import Batch, BatchMember
from registry.restoring.replaced import Later
from registry.store.descriptions import Description


class Deed(NamedTuple):
    event: Event
    details: dict[str, Any]
    #: When it first happened, since the event may itself be a restore's repetition.
    time: datetime


class DoesNotFollow(Exception):
    """Something before it is missing, or it is out of its place."""


def register(deed: Deed, later: Later) -> Client:
    fields = dict(deed.details["description"])
    attributes = dict(fields.pop("attributes", ()))
    client = Client(
        id=Identity.objects.get_or_create(id=UUID(deed.event.subject_id))[0].id,
        group=Group.objects.get(name=fields.pop("group")),
        registered_by_id=UUID(deed.event.actor_id),
        registered_at=deed.time,
        **fields,
    )
    # Foreign keys are checked only at the commit, which must not fail for one device.
    signer = client.registered_by
    _install(client, deed, Origin.REGISTER)
    client.save(force_insert=True)
    _describe(client, attributes)
    if "batch" in deed.details:
        batch_id = UUID(deed.details["batch"])
        made = {"created_by": signer, "created_at": deed.time, **later.batches.get(batch_id, {})}
        batch, _ = Batch.objects.get_or_create(made, id=batch_id)
        place = later.members.get(client.id, {"row": 0})
        BatchMember.objects.create(client=client, batch=batch, **place)
    return client


def change(deed: Deed, later: Later) -> Client:
    client = Client.objects.select_related("key").get(id=deed.event.subject_id)
    after = deed.details.get("after", {})
    if client.state == State.DEREGISTERED:
        raise DoesNotFollow
    match deed.event.action:
        case Action.CLIENT_CYCLE:
            _replace_key(client, deed, Origin.CYCLE)
        case Action.CLIENT_REENROLL:
            _replace_key(client, deed, Origin.REENROLL)
            client.reenrolments += 1
            client.token_epoch += 1
            client.clone_suspected_at = client.looping_at = None
            if "batch" in deed.details:
                _reissue(client, UUID(deed.details["batch"]), later)
        case Action.CLIENT_STAMP:
            if deed.time < client.key_installed_at:
                raise DoesNotFollow
            client.claimed = True
        case Action.CLIENT_SUSPEND | Action.CLIENT_RESUME | Action.CLIENT_DEREGISTER:
            client.state = State(after["state"]).value
            client.token_epoch += 1
        case Action.CLIENT_ORDER_CYCLE:
            client.cycle_ordered = True
            client.token_epoch += 1
            if wanted := after.get("wanted_suite"):
                client.wanted_suite = SUITES[wanted].id
        case Action.CLIENT_REPRIEVE:
            client.reprieved_until = datetime.fromisoformat(after["reprieved_until"])
        case Action.CLIENT_SUSPECT_CLONE:
            client.clone_suspected_at = deed.time
        case Action.CLIENT_CLEAR_CLONE:
            client.clone_suspected_at = None
        case Action.CLIENT_EDIT:
            for name, value in after.items():
                if name == "group":
                    client.group = Group.objects.get(name=value)
                elif name != "attributes":
                    setattr(client, name, value)
            _describe(client, dict(after.get("attributes", client.attributes)))
    client.save(force_update=True)
    return client


def _describe(client: Client, attributes: dict[str, str]) -> None:
    Description.of(client)._replace(attributes=attributes).attributes_row(client.id).save()


def _replace_key(client: Client, deed: Deed, origin: Origin) -> None:
    old = client.key
    if deed.details["before"]["fingerprint"] != old.fingerprint:
        raise DoesNotFollow
    Key.objects.filter(id=old.id).update(retired_at=deed.time)
    _install(client, deed, origin)
    client.previous_key = old if origin is Origin.CYCLE else None
    client.reprieved_until = client.previous_key_used_at = None
    client.key_phase = KeyPhase.FRESH
    wanted, suite = SUITES_BY_ID.get(client.wanted_suite or 0), SUITES_BY_ID[client.suite]
    stands = wanted and wanted is not suite and wanted.level >= suite.level
    if not (stands and wanted in settings.QUATH_SUITES):
        client.cycle_ordered, client.wanted_suite = False, None


def _install(client: Client, deed: Deed, origin: Origin) -> None:
    key = Key.objects.get(fingerprint=deed.details["after"]["fingerprint"])
    Key.objects.filter(id=key.id).update(
        owner_id=client.id, origin=origin.value, installed_at=deed.time, retired_at=None
    )
    client.key, client.suite, client.key_origin = key, key.suite, origin.value
    client.key_installed_at, client.key_share = deed.time, key_share(key.public_key)
    client.claimed = origin is Origin.CYCLE


def _reissue(client: Client, batch_id: UUID, later: Later) -> None:
    BatchMember.objects.filter(client=client).update(reenrolments=client.reenrolments)
    if batch := later.batches.get(batch_id):
        Batch.objects.filter(id=batch_id, issue__lt=batch["issue"]).update(issue=batch["issue"])
