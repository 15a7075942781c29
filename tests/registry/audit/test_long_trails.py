"""A restore or a break-in rereads only the end of a long trail, and the checks find the rest."""

import shutil
from datetime import timedelta
from pathlib import Path

import pytest

from registry.audit import recovery
from registry.audit.check import check
from registry.audit.head import read_head
from registry.audit.hourly import check_if_due
from registry.audit.runs.summaries import party_mark
from registry.audit.sealer import seal
from registry.audit.search import index
from registry.audit.tree import Tampered
from registry.events.actions import Action
from registry.events.sentences import details_of
from registry.models import Event
from registry.models.runs import Run
from registry.models.seal import Unsealed
from registry.operations.fresh_secrets import after_break_in
from tests.support.audit import add_events, pack_all, without_triggers


@pytest.fixture
def ids(installed, monkeypatch, settings, tmp_path):
    settings.QUATH_MASTER_KEY_FILE = Path(shutil.copy(settings.QUATH_MASTER_KEY_FILE, tmp_path))
    monkeypatch.setattr(recovery, "REREAD", 50)
    ids = add_events(10)
    add_events(300, action=Action.CLIENT_STAMP)
    pack_all(100)
    ids += add_events(10)
    seal()
    return ids


@pytest.fixture(params=["restore", "break-in"])
def go_on(request, operator):
    def go_on():
        old = read_head().checkpoint.origin
        if request.param == "restore":
            recovery.after_restore(operator)
        else:
            after_break_in(operator, "stolen", timedelta())
        assert read_head().checkpoint.origin != old
        return details_of(Event.objects.get(action=Action.AUDIT_RECOVER))

    return go_on


def edit(event_id):
    with without_triggers():
        Event.objects.filter(id=event_id).update(reason="edited")


def test_an_old_edit_is_left_to_the_checks(ids, go_on):
    edit(ids[0])
    assert go_on()["lines_kept"] > 320
    with pytest.raises(Tampered, match=f"Event {ids[0]},"):
        check_if_due()
    with without_triggers():
        Event.objects.filter(id=ids[0]).update(reason="")
    check()


def test_a_fault_near_the_end_is_sealed_as_doubtful(ids, go_on):
    edit(ids[-5])
    assert ids[-5] in go_on()["doubtful_events"]
    check()


@pytest.mark.parametrize("damage", ["emptied", "widened"])
def test_a_damaged_list_of_waiting_events_is_made_anew(ids, go_on, damage):
    if damage == "emptied":
        Unsealed.objects.all().delete()
    else:
        Unsealed.objects.create(first=ids[0], last=ids[1])
    go_on()
    check()


def test_a_forged_new_event_is_recovered_from_without_rereading_the_rest(ids, operator):
    edit(forged := add_events(1)[0])
    recovery.recover(operator, "cannot be undone")
    details = details_of(Event.objects.get(action=Action.AUDIT_RECOVER))
    assert (details["doubtful_events"], details["lines_reread"]) == ([forged], 50)
    check()


def test_the_search_index_is_made_again(ids, go_on, monkeypatch):
    monkeypatch.setattr(index, "SHELF", 3)
    pack_all()
    go_on()
    pack_all()
    with without_triggers():
        Run.objects.update(marks=b"")
    assert index.holding([party_mark("pump")], range(3), index.log_name()) == {0, 1, 2}
