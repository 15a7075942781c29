import time

from registry.audit.actions import Action
from registry.audit.counts import record_counts
from registry.audit.sentences import sentence
from registry.audit.tallies import tallies
from registry.models import Event
from tests.support.audit import export


def sentences(action):
    return [sentence(event) for event in Event.objects.filter(action=action).order_by("id")]


def test_counts_become_one_event_when_their_period_is_over(enrol, introspect, api, time_machine):
    time_machine.move_to(time.time() // 3600 * 3600 + 3600, tick=False)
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
        "Junk, forged or replayed requests in one minute: 20, from 127.0.0.1."
    ]
    time_machine.shift(3600)
    assert (record_counts(), record_counts()) == (1, 0)
    assert sentences(Action.TOKEN_COUNT) == [
        "Checks of the tokens of Pump in one hour: 20 by readings (allowed)."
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
