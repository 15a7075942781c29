"""An event as the pages show it."""

from collections.abc import Iterable
from typing import NamedTuple

from registry.events.sentences import Change, changes, outcome_in_words, sentence
from registry.events.writing import SUCCESS
from registry.models import Event

_SHOWN_CHANGES = 4
_TONES = {SUCCESS: "good", "active": "good", "failure": "bad"}


class Row(NamedTuple):
    event: Event
    sentence: str
    changes: list[Change]
    outcome: str
    tone: str


def row_of(event: Event) -> Row:
    tone = _TONES.get(event.outcome, "warning")
    return Row(event, sentence(event), changes(event), outcome_in_words(event.outcome), tone)


def rows_of(events: Iterable[Event]) -> list[Row]:
    """For a list, where only what a person changed is worth a second line."""
    return [row._replace(changes=_brief(row.changes)) for row in map(row_of, events)]


def _brief(found: list[Change]) -> list[Change]:
    edits = [change for change in found if change.before != "none" and change.name != "fingerprint"]
    return edits[:_SHOWN_CHANGES]
