"""What a restore believes of the database that it replaces."""

import json
import time
from datetime import timedelta
from uuid import uuid4

import pytest
from django.db import DatabaseError, connection
from django.utils import timezone

from protocol.administrator.recovery_key import anchor
from protocol.keys import PrivateKey
from protocol.suites import SUITES
from registry.accounts import signing
from registry.audit import sealer, triggers
from registry.bulk.lists import read_list
from registry.events.actors import administrator_actor
from registry.events.sentences import sentence
from registry.keys import anchors as anchors_in_force
from registry.keys import log_keys, server_keys, vault
from registry.keys.signers import Signer, find_signer
from registry.models import Administrator, Client, Event, Group, Identity, Key, ServerKey
from registry.models.batches import Batch, BatchMember
from registry.models.clients import Attributes
from registry.models.keys import Anchor
from registry.models.seal import Leaf
from registry.operations import (
    administrators,
    anchors,
    batches,
    devices,
    enrolment,
    fresh_secrets,
    key_approvals,
    permissions,
    policy,
    restores,
)
from registry.operations import server_keys as rotation
from registry.restoring import holds
from registry.store.descriptions import Description
from tests.support.audit import add_events, pack_all
from tests.support.fake_witness import add_unasked
from tests.support.messages import RawDevice
from tests.support.provider import PASSPHRASE

LIST = b"name,serial,model,location,group,suite\nA,1,M,ICU,ward,ml-dsa-44\nB,,M,ICU,ward,ml-dsa-44"


def new_key(suite="ml-dsa-44"):
    return PrivateKey.generate(SUITES[suite])


def admitted(operator):
    restores.release(operator, "")
    return set(Client.objects.filter(state="active").values_list("name", flat=True))


def doubts():
    return {row["name"]: row["doubt"] for row in holds.report() if row["doubt"]}


def fleet():
    described = Client.objects.order_by("name").values(
        "id", "name", "serial", "model", "location", "group__name", "registered_by__name",
        "key__fingerprint", "previous_key__fingerprint", "suite", "key_origin", "key_share",
        "claimed", "cycle_ordered", "wanted_suite", "state", "permissions__code",
        "permissions__scopes", "group__permissions__code", "batch_member__row",
        "batch_member__likeness", "batch_member__batch__name", "batch_member__batch__issue",
        "asset_tag", "manufacturer", "extra__content", "extra__words", "extra__name",
    )  # fmt: skip
    return [
        list(described),
        {group.name: policy.texts_of(group) for group in Group.objects.all()},
        set(Key.objects.values_list("fingerprint", "owner_id", "origin")),
        set(BatchMember.objects.filter(batches.REISSUABLE).values_list("client_id", flat=True)),
    ]


def test_devices_come_back_whole(backup, api, register, operator, person):
    old, kept = register("old", serial="1"), register("kept", attributes={"Z": "1", "A": "2"})
    backup.make()
    devices.deregister(operator, old.client_id, "replaced")
    ward = policy.ensure_group(operator, "ward")[0]
    policy.set_policy(operator, ward, {"require_signed": "yes", "cycles_per_day": "7"})
    key = new_key("ml-dsa-87")
    line = Signer(administrators.add_key_holder(operator, "line", key.public_key).id, key)
    nurse = person("registrar", "nurse")
    outcome = batches.enrol(operator, nurse.signer, read_list("w.csv", LIST), lambda *_: None)
    batches.reissue(operator, line, outcome.batch, "", lambda *_: None)
    single = register("single", asset_tag="CE-1", attributes={"Z": "1", "A": "2"})
    single = RawDevice(api, single).cycle().cycle()
    edits = {"manufacturer": "Acme", "attributes": {"Z": "", "Y": "3", "B": "4"}}
    devices.describe(operator, kept.client_id, edits, "")
    devices.move(operator, single.id, "", ward)
    devices.order_cycle(operator, single.id, "", SUITES["ml-dsa-65"])
    for code, holder in (("own", single.row), ("shared", ward)):
        permissions.set_grant(operator, permissions.define(operator, code, ["a:b"]), holder, True)
    add_unasked(operator, "office")
    before, first = fleet(), Event.objects.get(action="client.deregister")

    result = backup.restore()
    restores.release(operator, "")
    assert fleet() == before
    assert (result["faults"], result["doubtful"], Batch.objects.count()) == ([], {}, 1)
    assert not result["old_secrets_are_back"]
    again = Event.objects.get(action="client.deregister")
    assert (again.actor_name, again.reason) == (first.actor_name, "replaced")
    assert json.loads(again.details)["first_at"] == first.time.isoformat()
    assert sentence(again) == f"{sentence(first)} A restore repeated this."
    assert find_signer(line.administrator_id).key.public_key == key.public_key
    assert not Administrator.objects.get(name="nurse").has_usable_password()
    for words in ("nurse joined", "added the witness office"):
        assert any(words in change for change in result["changes_to_repeat"])


def test_altered_rows_let_nobody_in(backup, api, register, operator):
    names = "sound", "unsuspended", "revived", "rekeyed", "shut by hand", "deleted"
    ids = {name: RawDevice(api, register(name)).cycle().id for name in names}
    backup.make()
    devices.suspend(operator, ids["unsuspended"], "")
    devices.deregister(operator, ids["revived"], "")
    Client.objects.update(state="active")
    Client.objects.filter(name="shut by hand").update(state="deregistered")
    permissions.define(operator, "root", ["all"]).clients.add(ids["sound"])
    planted = [Key.of(new_key().public_key) for _ in range(2)]
    for key in planted:
        key.save()
    Client.objects.filter(name="rekeyed").update(key=planted[0])
    copy = Client.objects.get(name="sound")
    copy.id, copy.name, copy.key = Identity.objects.create(id=uuid4()).id, "planted", planted[1]
    copy.save(force_insert=True)
    Attributes.objects.filter(name="deleted").delete()
    Client.objects.filter(name="deleted").delete()

    result = backup.restore()
    assert admitted(operator) == {"sound", "deleted"}
    assert doubts() == {"rekeyed": "unverified", "shut by hand": "deregistered"}
    assert [one["name"] for one in result["devices_to_register_again"]] == ["planted"]
    assert not Client.objects.filter(key__fingerprint=planted[0].fingerprint).exists()
    assert not Client.objects.get(name="sound").permissions.exists()


@pytest.mark.parametrize("how", ["deleted", "edited", "cut off", "forged"])
def test_an_altered_trail_admits_nobody_new(backup, register, operator, how):
    register("old")
    backup.make()
    devices.suspend(operator, register("new").client_id, "")
    sealer.seal()
    triggers.remove()
    suspension = Event.objects.filter(action="client.suspend")
    if how == "edited":
        suspension.update(action="token.count")
    elif how == "forged":
        (forged := suspension.get()).id = None
        forged.action, forged.details = "client.resume", '{"after":{"state":"active"}}'
        forged.save()
    else:
        if how == "cut off":
            Leaf.objects.filter(event__in=suspension).delete()
        suspension.delete()
    Client.objects.update(state="active")

    result = backup.restore()
    assert result["faults"] and not result["shut_outs_known"]
    assert admitted(operator) == {"old"}


def test_a_copied_or_moved_resumption_undoes_no_suspension(backup, register, operator):
    ids = [register(name).client_id for name in ("copied", "moved")]
    for act in (devices.suspend, devices.resume):
        act(operator, ids[0], "")
    backup.make()
    for act in (devices.suspend, devices.resume):
        act(operator, ids[1], "")
    for client_id in ids:
        devices.suspend(operator, client_id, "")
    triggers.remove()
    for event in list(Event.objects.filter(action="client.resume")):
        if event.subject_name == "moved":
            event.delete()
        event.id = None
        event.save()
    Client.objects.update(state="active")
    backup.restore()
    assert admitted(operator) == set()


def test_what_can_be_read_of_a_damaged_database_is_used(backup, api, register, operator):
    cycled, stolen = (RawDevice(api, register(name)).cycle() for name in ("cycled", "stolen"))
    backup.make()
    cycled.cycle()
    devices.suspend(operator, stolen.id, "")
    with connection.cursor() as cursor:
        cursor.execute("ALTER TABLE registry_client RENAME COLUMN serial TO lost")
    result = backup.restore()
    assert admitted(operator) == {"cycled"} and cycled.token()
    assert "devices cannot be read" in result["faults"][0]
    backup.use(backup.live)
    with connection.cursor() as cursor:
        cursor.execute("ALTER TABLE registry_client RENAME COLUMN lost TO serial")


def test_one_unreadable_event_costs_no_other(backup, register, monkeypatch):
    backup.make()
    for name in ("first", "lost", "last"):
        register(name)
    read = Event.from_db

    def from_damaged_page(alias, names, values):
        if alias == "replaced" and "lost" in values:
            raise DatabaseError("database disk image is malformed")
        return read(alias, names, values)

    monkeypatch.setattr(Event, "from_db", from_damaged_page)
    result = backup.restore()
    assert [one["name"] for one in result["devices_to_register_again"]] == ["lost"]
    assert doubts() == {"first": "unverified", "last": "unverified"}


@pytest.mark.usefixtures("no_returning")
def test_a_cycle_that_could_not_be_repeated_can_be_sent_again(backup, raw_device, operator):
    backup.make()
    request, _ = raw_device.cycle_request()
    raw_device.send(request)
    triggers.remove()
    Event.objects.filter(id=Event.objects.latest("id").id).delete()
    assert backup.restore()["doubtful"] == {"unverified": 1}
    devices.resume(operator, raw_device.id, "")
    assert raw_device.send(request).status_code == 200


def test_planted_server_keys_and_anchors_are_left(backup, operator):
    backup.make()
    suite = SUITES["ml-dsa-44"]
    (key := Key.of(new_key().public_key)).save()
    ServerKey.objects.create(key=key, suite=suite.id, current=False)
    rotation.rotate(operator)
    current = ServerKey.objects.get(suite=suite.id, current=True)
    recovery_key = new_key("ml-dsa-87").public_key.raw
    Anchor.objects.create(key=current, recovery_key=recovery_key, epoch=1, signature=b"")
    public_key = server_keys.current_key(suite)

    assert "anchors" in backup.restore()["faults"][0]
    assert server_keys.current_key(suite) == public_key and not Anchor.objects.exists()
    assert ServerKey.objects.filter(suite=suite.id).count() == 2


def test_anchors_and_requested_keys_are_carried(backup, operator):
    def stored():
        keys = ServerKey.objects.order_by("id")
        return [
            list(keys.values_list("key__fingerprint", "current", "endorsement", "for_anchor")),
            list(
                Anchor.objects.order_by("id").values("key__key__fingerprint", "epoch", "signature")
            ),
        ]

    backup.make()
    request = anchors.request(operator)
    anchors.install(operator, anchor(new_key("ml-dsa-87"), request, int(time.time())))
    anchors.request(operator)
    before = stored()
    assert backup.restore()["faults"] == [] and stored() == before and before[1]


def test_the_suspension_of_a_held_device_is_repeated(backup, register, operator):
    stolen, _ = (register(name).client_id for name in ("stolen", "sound"))
    restores.settle(operator, timezone.now(), None)
    backup.make()
    assert [devices.suspend(operator, stolen, "stolen") for _ in range(2)] == [True, False]
    Client.objects.update(state="active")
    assert backup.restore()["repeated"] == {"client.suspend": 1}
    assert admitted(operator) == {"sound"}


def test_a_backup_from_before_a_break_in(backup, register, operator, settings, tmp_path):
    [stolen], shut_out = vault.master_keys(), register("shut out").client_id
    settings.QUATH_MASTER_KEY_FILE = key_file = tmp_path / "master.key"
    settings.QUATH_MASTER_KEY_TEXT, settings.QUATH_MASTER_KEY_IS_SUPPLIED = "", False
    key_file.write_text(vault.master_key_text([stolen]))
    backup.make()
    register("before")
    fresh_secrets.after_break_in(operator, "drill", timedelta())
    request = anchors.request(operator)
    anchors.install(operator, anchor(new_key("ml-dsa-87"), request, int(time.time())))
    register("after")
    devices.deregister(operator, shut_out, "")
    sealer.seal()
    offered = anchors_in_force.offer(SUITES["ml-dsa-44"]).chain
    key_file.write_text(vault.master_key_text([stolen, *vault.master_keys()]))
    log_keys._tag_key.cache_clear()

    result = backup.restore()
    assert (result["faults"], result["doubtful"], result["old_secrets_are_back"]) == ([], {}, True)
    assert "break-in.md" in result["next"]
    assert admitted(operator) == {"before", "after"}
    assert anchors_in_force.offer(SUITES["ml-dsa-44"]).chain == offered


@pytest.mark.parametrize("packed", [False, True])
def test_only_a_token_shows_that_a_credential_was_claimed(backup, api, register, operator, packed):
    policy.set_policy(operator, Group.objects.get(), {"first_cycle": "no"})
    used, _ = (RawDevice(api, register(name)) for name in ("used", "unused"))
    add_events(1, action="client.stamp")
    backup.make()
    used.token()
    assert not packed or pack_all() == 2
    Client.objects.update(claimed=True)
    assert backup.restore()["faults"] == []
    assert dict(Client.objects.values_list("name", "claimed")) == {"used": True, "unused": False}


def test_a_person_from_the_provider_comes_back_as_themselves(backup, provider, operator):
    backup.make()
    ada = provider.sign_in("ada").person
    key_approvals.request_key(administrator_actor(ada, operator.origin), PASSPHRASE)
    ada.refresh_from_db()
    key_approvals.approve(operator, ada, ada.pending_key.fingerprint)
    enrolment.register(operator, signing.unlock(ada, PASSPHRASE), Description("Pump"))

    result = backup.restore()
    again = provider.sign_in("ada").person
    assert again == ada == Client.objects.get().registered_by and again.needs_passphrase
    assert "approved the signing key of ada" in str(result)
