import time
from datetime import UTC, datetime

from registry.audit.archive import archive
from registry.audit.counts import record_counts
from registry.events.actions import Action
from registry.events.sentences import sentence
from registry.events.tallies import tallies
from registry.models import Event, Tally
from tests.support.audit import export


def sentences(action):
    return [sentence(event) for event in Event.objects.filter(action=action).order_by("id")]


def test_counts_become_one_event_when_their_period_is_over(enrol, introspect, api, time_machine):
    time_machine.move_to(time.time() // 86_400 * 86_400 + 86_400, tick=False)
    token = enrol().token()
    events = Event.objects.count()
    for _ in range(20):
        introspect(token)
        api.post("/api/v1/messages/ml-dsa-44", content=b"junk")
    tallies.flush()
    assert (record_counts(), Event.objects.count()) == (0, events)
    time_machine.shift(90)
    assert (record_counts(), record_counts()) == (1, 0)
    assert sentences(Action.SERVER_COUNT_REJECTIONS) == [
        "Junk, forged or replayed requests at 00:00: 20, from 127.0.0.1."
    ]
    time_machine.shift(3600)
    assert (record_counts(), record_counts()) == (1, 0)
    assert sentences(Action.TOKEN_COUNT) == [
        "Tokens of Pump were checked in the hour from 00:00: 20 by readings (allowed)."
    ]


def test_an_export_takes_in_the_counts_so_far_and_none_twice(
    enrol, introspect, operator, tmp_path, time_machine
):
    time_machine.move_to(time.time(), tick=False)
    token = enrol().token()
    for checks in (3, 2):
        for _ in range(checks):
            introspect(token)
        tallies.flush()
        events = (export(operator, tmp_path / str(checks)) / "events.jsonl").read_text()
        assert f'"count":{checks},"outcome":"active","service":"readings"' in events
    assert len(sentences(Action.TOKEN_COUNT)) == 2


def test_many_rows_add_up_over_several_flushes(installed, time_machine):
    time_machine.move_to(1_800_000_030, tick=False)
    for _ in range(2):
        for number in range(2500):
            tallies.count_check(str(number), 'a "service"', "active")
        tallies.flush()
    rows = Tally.objects.values_list("start", "detail", "outcome", "count")
    start = datetime.fromtimestamp(1_800_000_000, UTC)
    assert list(rows) == [(start, 'a "service"', "active", 2)] * 2500


def test_archiving_drops_only_counts_that_events_hold(operator, tmp_path, time_machine):
    time_machine.move_to(time.time())
    tallies.count_rejection("10.0.0.1", "messages", "malformed")
    tallies.flush()
    record_counts(unfinished_too=True)
    tallies.count_rejection("10.0.0.2", "messages", "malformed")
    tallies.flush()
    time_machine.shift(7200)
    archive(operator, tmp_path, datetime.now(UTC))
    assert "10.0.0.1" in (tmp_path / "events.jsonl").read_text()
    assert [tally.subject for tally in Tally.objects.all()] == ["10.0.0.2"]
