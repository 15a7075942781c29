"""Each way of altering the database is refused by a trigger, and caught without it."""

import pytest
from django.db import Error, connection, transaction

from protocol.transparency.merkle import leaf_hash
from registry.audit import start, triggers
from registry.audit.check import check
from registry.audit.head import read_head
from registry.audit.recovery import after_restore, recover
from registry.audit.sealer import seal
from registry.audit.status import seal_status
from registry.audit.tree import Tampered, leaf_of_event
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.writing import Entry
from registry.models import Event, Secret
from registry.models.seal import Leaf, Node, Seal, Unsealed
from tests.support.audit import add_events, export, sql, verify, without_triggers

COPIED = ", ".join(["time", *Entry._fields, "tag"])


@pytest.fixture
def ids(installed):
    """Sealed events, enough for a stored node."""
    ids = add_events(300)
    seal()
    return ids


def caught(match):
    with pytest.raises(Tampered, match=match) as fault:
        check()
    size = read_head().checkpoint.size
    add_events(1)
    with pytest.raises(Tampered):
        seal()
    assert read_head().checkpoint.size == size
    assert seal_status().alarm == str(fault.value)
    return fault.value.event_id


def copy_row(event_id, new_id, columns=COPIED):
    statement = (
        f"INSERT INTO registry_event (id, {COPIED}) SELECT %s, {columns} FROM registry_event"
    )
    sql(f"{statement} WHERE id = %s", new_id, event_id)


def test_triggers_refuse_every_change(ids):
    statements = [
        f"UPDATE registry_event SET reason = 'x' WHERE id = {ids[5]}",
        f"DELETE FROM registry_event WHERE id = {ids[5]}",
        "DELETE FROM registry_event",
        "TRUNCATE registry_event CASCADE"
        if connection.vendor == "postgresql"
        else "INSERT OR REPLACE INTO registry_event SELECT * FROM registry_event",
    ]
    for statement in statements:
        with pytest.raises(Error, match="cannot be changed or removed"), transaction.atomic():
            sql(statement)
    assert check().checkpoint.size == Event.objects.count()


def test_a_dropped_trigger_comes_back(ids):
    table = " ON registry_event" if connection.vendor == "postgresql" else ""
    sql(f"DROP TRIGGER event_no_update{table}")
    triggers.install()
    with pytest.raises(Error), transaction.atomic():
        Event.objects.update(reason="x")


def test_an_edit_of_any_column_is_named(ids):
    for name in ("time", *Entry._fields):
        with transaction.atomic():
            value = "2020-01-01 00:00:00+00:00" if name == "time" else "edited"
            with without_triggers():
                Event.objects.filter(id__in=[ids[40], ids[90]]).update(**{name: value})
            assert caught("was edited") == ids[40]
            transaction.set_rollback(True)


def test_an_edit_with_a_fresh_hash_is_named(ids):
    with without_triggers():
        Event.objects.filter(id=ids[40]).update(actor_name="someone else")
    digest = leaf_hash(leaf_of_event(Event.objects.get(id=ids[40])))
    Leaf.objects.filter(event=ids[40]).update(digest=digest)
    assert caught("hash was replaced") == ids[40]


def test_a_deletion_is_named(ids):
    with without_triggers():
        Event.objects.filter(id=ids[40]).delete()
    assert caught("was deleted") == ids[40]
    Leaf.objects.filter(event=ids[40]).delete()
    caught(f"the event after event {ids[39]}, was deleted")


def test_the_archiving_gate_excuses_no_deletion(ids):
    Seal.objects.update(archiving_below=1000)
    first = Event.objects.earliest("id").pk
    Event.objects.filter(id=first).delete()
    assert caught("was deleted") == first


def test_reordering_is_named(ids):
    first, second = (Leaf.objects.get(event=ids[index]).position for index in (40, 41))
    for old, new in ((first, -1), (second, first), (-1, second)):
        Leaf.objects.filter(position=old).update(position=new)
    assert caught("was moved") == ids[41]


@pytest.mark.parametrize("new_id", [-7, 10**9])
def test_an_inserted_event_is_never_sealed(ids, new_id):
    copy_row(ids[3], new_id, COPIED.replace("actor_name", "'forged'"))
    assert caught("not written by Quath") == new_id


def test_a_copy_of_a_real_event_is_never_sealed(ids):
    copy_row(ids[3], 10**9)
    assert caught(f"is a copy of event {ids[3]}") == 10**9


def test_an_event_hidden_from_the_sealer_is_named(ids):
    (hidden,) = add_events(1)
    Unsealed.objects.filter(first__lte=hidden, last__gte=hidden).update(first=hidden + 1)
    assert caught("outside the seal") == hidden


def test_a_sealed_event_is_not_sealed_twice(ids):
    Unsealed.objects.create(first=ids[7], last=ids[7])
    assert caught("is sealed, but") == ids[7]


def test_an_edit_before_sealing_is_named(ids):
    (fresh,) = add_events(1)
    with without_triggers():
        Event.objects.filter(id=fresh).update(outcome="failure")
    assert caught("edited before it was sealed") == fresh


def test_truncation_is_caught_by_the_sealer_and_named_by_the_check(ids):
    with without_triggers():
        Event.objects.filter(id__gte=ids[200]).delete()
    with pytest.raises(Tampered, match="the last one sealed"):
        seal()
    assert caught("was deleted") == ids[200]


def test_an_altered_node_or_checkpoint_stops_the_sealer(ids):
    Node.objects.update(digest=bytes(32))
    with pytest.raises(Tampered, match="not the one"):
        seal()
    caught("hash of lines 1 to 256")
    Seal.objects.update(checkpoint=read_head().note.decode().replace("\n3", "\n2", 1))
    with pytest.raises(Tampered, match="checkpoint in the database was altered"):
        check()


def roll_back():
    """The database forgets five sealed events, as in a restore. Returns the lost checkpoint."""
    with transaction.atomic():
        add_events(5)
        lost = seal().note
        transaction.set_rollback(True)
    return lost


def test_nothing_is_signed_over_a_rolled_back_log(ids):
    roll_back()
    add_events(10)
    with pytest.raises(Tampered, match="rolled back"):
        seal()
    caught("rolled back")
    # Wiping the alarm does not help.
    Seal.objects.update(alarm="")
    with pytest.raises(Tampered, match="rolled back"):
        seal()


def test_an_auditor_catches_a_rollback_that_the_server_cannot(ids, operator, tmp_path, settings):
    (tmp_path / "kept").write_bytes(roll_back())
    (settings.QUATH_HOME / "audit-checkpoint").unlink()
    assert verify(export(operator, tmp_path / "shorter"), "--since", tmp_path / "kept") == 1
    add_events(10)
    assert verify(export(operator, tmp_path / "forked")) == 0
    assert verify(tmp_path / "forked", "--since", tmp_path / "kept") == 1


def test_a_log_started_afresh_is_caught(ids):
    with without_triggers():
        for model in (Event, Leaf, Node, Seal):
            model.objects.all().delete()
    Secret.objects.filter(name__startswith="audit").delete()
    start.create_missing()
    with pytest.raises(Tampered, match="does not hold the log"):
        seal()


def test_a_fault_raises_one_alarm_and_a_repair_ends_it(ids):
    with without_triggers():
        Event.objects.filter(id=ids[40]).update(reason="edited")
    caught("was edited")
    caught("was edited")
    with without_triggers():
        Event.objects.filter(id=ids[40]).update(reason="")
    assert check().checkpoint.size == Event.objects.count()
    alarms = Event.objects.filter(action=Action.AUDIT_ALARM).order_by("id")
    assert [event.outcome for event in alarms] == ["failure", "success"]
    assert seal_status().alarm == ""


def test_an_altered_log_is_not_exported(ids, operator, tmp_path):
    with without_triggers():
        Event.objects.filter(id=ids[40]).update(reason="edited")
    with pytest.raises(Tampered, match=f"Event {ids[40]},"):
        export(operator, tmp_path / "out")
    assert list((tmp_path / "out").iterdir()) == []


def test_recovery_changes_the_key_and_tells_every_auditor(operator, register, tmp_path, capsys):
    register()
    add_events(300)
    assert verify(export(operator, tmp_path / "before")) == 0
    with pytest.raises(OperationError, match="is sound"):
        recover(operator, "no need")
    registration = Event.objects.filter(action=Action.CLIENT_REGISTER)
    with without_triggers():
        registration.update(actor_id="someone else")

    recover(operator, "no backup has it")

    assert check().checkpoint.size == Event.objects.count()
    assert f"[{registration.get().pk}]" in Event.objects.get(action=Action.AUDIT_RECOVER).details
    assert verify(export(operator, tmp_path / "after")) == 1
    (tmp_path / "trusted.vkey").unlink()
    assert verify(tmp_path / "after") == 0
    assert "WARNING: line" in capsys.readouterr().out


def test_growth_can_be_proved_across_a_restores_change_of_key(ids, operator, tmp_path):
    backed_up = export(operator, tmp_path / "backed up")
    (tmp_path / "lost").write_bytes(roll_back())
    after_restore(operator)
    add_events(10)
    after, old_key = export(operator, tmp_path / "after"), ("--since-key", backed_up / "vkey")
    assert verify(after, "--since", backed_up / "checkpoint") == 1
    assert verify(after, "--since", backed_up / "checkpoint", *old_key) == 0
    assert verify(after, "--since", tmp_path / "lost", *old_key) == 1
