import json
import shutil
from datetime import UTC, datetime, timedelta
from io import StringIO

import pytest
from django.core.management import CommandError, call_command
from django.db import Error, transaction

from protocol.transparency.checkpoints import from_base64
from protocol.transparency.merkle import BadProof, cover
from protocol.transparency.partial import Gap, Header
from registry.audit import archive as archiving
from registry.audit.archive import archive
from registry.audit.check import check
from registry.audit.exports import export_log
from registry.audit.filters import Filter
from registry.audit.folders import write_files, zipped
from registry.audit.sealer import seal
from registry.audit.tree import Hashes, Tampered
from registry.errors import OperationError
from registry.events.actions import Action
from registry.models import Event
from tests.protocol.transparency.reference import open_checkpoint, tree_hash
from tests.support.audit import add_events, export, lines_of, verify, without_triggers


def quath(*arguments):
    call_command(*map(str, arguments), stdout=(output := StringIO()))
    return json.loads(output.getvalue())


def gap(start, end):
    return bytes(Gap(start, end, [Hashes().of(subtree) for subtree in cover(start, end)]))


@pytest.fixture
def mixed(operator):
    for _ in range(4):
        add_events(150, "other")
        add_events(2, "pump")
    return operator


def test_the_command_writes_three_files_that_others_can_verify(register, tmp_path, capsys):
    register("Pumpe für Säle")
    printed = quath("audit_export", folder := tmp_path / "new" / "out")
    assert sorted(path.name for path in folder.iterdir()) == ["checkpoint", "events.jsonl", "vkey"]
    leaves = (folder / "events.jsonl").read_bytes().split(b"\n")[:-1]
    signed = open_checkpoint((folder / "checkpoint").read_bytes(), (folder / "vkey").read_text())
    assert signed[:2] == (len(leaves), tree_hash(leaves))
    assert printed["events"] == len(leaves) == Event.objects.count()
    *_, registration, exported = map(json.loads, leaves)
    assert registration["subject"]["name"] == "Pumpe für Säle"
    assert exported["action"] == "audit.export"
    assert verify(folder, "--whole") == 0
    assert "Signed messages: 1 verified" in capsys.readouterr().out


def test_the_command_filters_by_device_and_period(register, tmp_path):
    device = str(register().client_id)
    for day in (1, 2, 3):
        add_events(day, device, time=datetime(2024, 5, day, 23, 59, tzinfo=UTC))
    period = ("--from", "2024-05-02", "--to", "2024-05-02")
    assert quath("audit_export", tmp_path / "a", "--device", device)["events"] == 7
    assert quath("audit_export", tmp_path / "b", *period)["events"] == 2
    assert quath("audit_export", tmp_path / "c", "--to", "2001-01-01")["events"] == 0
    assert [verify(tmp_path / name) for name in "abc"] == [0, 0, 0]
    assert quath("audit_export", tmp_path / "d", "--format", "csv", *period)["events"] == 2


def test_the_command_refuses_what_it_cannot_do(installed, tmp_path):
    quath("audit_export", tmp_path / "out")
    for arguments, cause in [
        (["out"], "already holds"),
        (["out/vkey"], "not a folder"),
        (["x", "--from", "01/02/2024"], "not a date"),
        (["x", "--from", "2024-02-02", "--to", "2024-02-01"], "before --from"),
        (["x", "--device", "0" * 32], "No device"),
    ]:
        with pytest.raises(CommandError, match=cause):
            quath("audit_export", tmp_path / arguments[0], *arguments[1:])


def test_a_filtered_export_verifies_and_says_that_it_is_partial(mixed, tmp_path, capsys):
    earlier = export(mixed, tmp_path / "earlier")
    add_events(70, "other")
    part = export(mixed, tmp_path / "part", Filter(device="pump"))
    assert len(lines_of(part / "events.jsonl")) == 8
    assert verify(part, "--since", earlier / "checkpoint") == 0
    assert capsys.readouterr().out.startswith("PARTIAL EXPORT: 8 of the log's")
    assert verify(part, "--whole") == 1


def test_growth_from_a_fetched_checkpoint_needs_that_checkpoint(mixed, tmp_path, capsys):
    add_events(1 - Event.objects.count() % 2 + 2, "other")
    fetched = seal()
    (tmp_path / "fetched").write_bytes(fetched.note)
    add_events(70, "other")
    wanted, since = Filter(device="pump"), ("--since", tmp_path / "fetched")
    assert verify(export(mixed, tmp_path / "a", wanted), *since) == 1
    assert "made with --since" in capsys.readouterr().err
    assert verify(export(mixed, tmp_path / "b", wanted, fetched.checkpoint.size), *since) == 0


def test_no_event_can_be_left_out_of_a_filtered_export(mixed, tmp_path, capsys):
    part = export(mixed, tmp_path / "part", Filter(device="pump"))
    header, first, *gaps = lines_of(part / "proofs.jsonl")
    hidden = json.loads(first)["end"]
    (part / "proofs.jsonl").write_bytes(b"".join([header, gap(0, hidden + 1), *gaps]))
    (part / "events.jsonl").write_bytes(b"".join(lines_of(part / "events.jsonl")[1:]))
    assert verify(part) == 1
    assert "not the events that the server selected" in capsys.readouterr().err


def test_a_full_export_cannot_pose_as_a_partial_one(mixed, tmp_path, capsys):
    part = export(mixed, tmp_path / "part", Filter(device="pump"))
    full = export(mixed, tmp_path / "full")
    lines = lines_of(full / "events.jsonl")
    (full / "events.jsonl").write_bytes(b"".join(lines[:9] + lines[10:]))
    # Every hash is right. What is missing is an event that vouches for leaving out line 10.
    header = json.loads(lines_of(part / "proofs.jsonl")[0])
    for position, cause in [
        (header["position"], "not the events that the server selected"),
        (len(lines) - 1, "describes no partial export"),
        (20, "describes no partial export"),
    ]:
        path = Hashes().inclusion_proof(position, len(lines))
        forged = Header(lines[position][:-1], position, path, from_base64(header["salt"], ""))
        (full / "proofs.jsonl").write_bytes(bytes(forged) + gap(9, 10))
        assert verify(full) == 1
        assert cause in capsys.readouterr().err
    invented = Header(b'{"action":"audit.archive","details":{"end":9}}', 20, path)
    (full / "proofs.jsonl").write_bytes(bytes(invented) + gap(9, 10))
    assert verify(full) == 1
    assert "is not in the log" in capsys.readouterr().err


def test_a_zip_verifies_as_it_is(mixed, tmp_path):
    (tmp_path / "a.zip").write_bytes(data := b"".join(zipped(export_log(mixed).files())))
    (tmp_path / "cut.zip").write_bytes(data[:-30])
    assert [verify(tmp_path / "a.zip"), verify(tmp_path / "cut.zip")] == [0, 1]


@pytest.fixture
def years(operator):
    """Two moments, with 300 events before the first, between them, and after the second."""
    moments = [datetime.now(UTC) + timedelta(days=days) for days in (365, 730)]
    for time in (None, *moments):
        add_events(300, time=time)
    return moments


def test_archives_and_the_remaining_log_verify_apart_and_together(operator, years, tmp_path):
    earlier = ("--since", export(operator, tmp_path / "earlier") / "checkpoint")
    first = archive(operator, tmp_path / "first", years[0])
    printed = quath("audit_archive", tmp_path / "second", "--before", years[1].isoformat())
    assert (printed["first_line"], printed["last_line"]) == (first.stop + 1, first.stop + 300)
    assert Event.objects.filter(action=Action.CLIENT_EDIT).count() == 300
    assert check().checkpoint.size == Event.objects.count() + first.stop + 300
    with pytest.raises(Error), transaction.atomic():
        Event.objects.all().delete()

    parts = [tmp_path / "first", tmp_path / "second", export(operator, tmp_path / "rest")]
    assert [verify(part, *earlier) for part in parts] == [0, 0, 0]
    assert verify(tmp_path / "rest", "--whole") == 1
    whole = shutil.copytree(tmp_path / "rest", tmp_path / "whole")
    (whole / "proofs.jsonl").unlink()
    (whole / "events.jsonl").write_bytes(b"".join((p / "events.jsonl").read_bytes() for p in parts))
    assert verify(whole, "--whole", *earlier) == 0


def test_an_archive_excuses_only_its_own_events(operator, years, tmp_path, capsys):
    end = archive(operator, tmp_path / "old", years[0]).stop
    rest = export(operator, tmp_path / "rest")
    (rest / "proofs.jsonl").write_bytes(lines_of(rest / "proofs.jsonl")[0] + gap(0, end + 1))
    (rest / "events.jsonl").write_bytes(b"".join(lines_of(rest / "events.jsonl")[1:]))
    assert verify(rest) == 1
    assert "others are left out" in capsys.readouterr().err
    with without_triggers():
        Event.objects.filter(leaf__position=end).delete()
    with pytest.raises(Tampered, match=f"line {end + 1} of the log, was deleted"):
        check()


def test_nothing_is_deleted_unless_the_archive_verifies(operator, years, tmp_path, monkeypatch):
    def lossy_disk(folder, files):
        write_files(folder, files)
        (folder / "events.jsonl").write_bytes(b"".join(lines_of(folder / "events.jsonl")[:-1]))

    monkeypatch.setattr(archiving, "write_files", lossy_disk)
    with pytest.raises(BadProof):
        archive(operator, tmp_path / "old", years[0])
    assert check().checkpoint.size == Event.objects.count()
    assert verify(export(operator, tmp_path / "all"), "--whole") == 0


def test_an_interrupted_archive_is_finished_by_the_next(operator, years, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(archiving, "_delete", lambda positions: None)
        archive(operator, tmp_path / "old", years[0])
    assert check().checkpoint.size == Event.objects.count()
    with pytest.raises(OperationError, match="No event in the database is older"):
        archive(operator, tmp_path / "again", years[0])
    assert Event.objects.filter(action=Action.CLIENT_EDIT).count() == 600
