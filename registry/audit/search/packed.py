"""Finding packed events, newest first, in the few runs whose summaries allow a match."""

import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from functools import reduce
from operator import or_
from typing import NamedTuple

from django.db.models import Q, QuerySet, TextField, Value
from django.db.models.functions import Left, StrIndex, Substr

from registry.audit.runs.columns import DAMAGE, TEXTS
from registry.audit.runs.lookups import during
from registry.audit.runs.stored import MICROSECOND, Names, Opened, microseconds
from registry.audit.runs.summaries import (
    checksum,
    facet,
    party_mark,
    pieces,
    request_mark,
    row_mark,
)
from registry.audit.search import index
from registry.audit.search.paging import Cursor, Page, cut, is_before
from registry.audit.search.words import Word
from registry.database.texts import holds
from registry.errors import OperationError
from registry.events.writing import GOOD_OUTCOMES
from registry.models import Event
from registry.models.runs import Name, Run

#: Runs whose summaries are tested at once.
WINDOW = 8192
# Even when time is up, or a busy machine would show nothing.
_ALWAYS_OPENED = 4
# Each word that is looked up reads the table of names. The rest are tested run by run.
_LOOKED_UP = 2
# A word in more names than this is in most runs anyway.
_FEW_NAMES, _FEW_MARKS = 2000, 32
_LINE_END = StrIndex("words", Value("\n", TextField()))


class Party(NamedTuple):
    """The subject must have this ID, or else the actor, if it is of this kind."""

    id: str
    actor_kind: str | None = None


class Terms(NamedTuple):
    parties: Sequence[Party]
    action: str
    outcome: str
    unsuccessful: bool
    words: Sequence[Word]


class Search:
    """One for each page or export: it remembers the names that its terms match."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._names = terms, Names()
        longest = sorted(terms.words, key=lambda word: -max(map(len, word.ids)))
        self._looked_up = [] if terms.parties else longest[:_LOOKED_UP]
        self._matches: dict[Party | Word, Names | None] = {}
        #: The matches and the log's name hold for the runs up to this one.
        self._newest, self._log = -1, ""

    def page(self, first: datetime | None, cursor: Cursor | None, limit: int, until: float) -> Page:
        """Those from `first` up to the cursor. After `until` it soon stops, having moved."""
        found: list[Event] = []
        owed = _ALWAYS_OPENED
        for run, may_match in self._runs(first, cursor, in_rows=False):
            rest = _just_after(run)
            if len(found) > limit and found[limit].time >= rest.time:
                break
            if time.monotonic() > until and is_before(rest, cursor) and not (may_match and owed):
                return cut(found, rest, limit)
            if may_match:
                owed = max(owed - 1, 0)
                # The check raises the alarm for a damaged run, and the pages must still open.
                with suppress(*DAMAGE):
                    found += self._events(Opened(run, self._names), first, cursor, limit + 1)
                found.sort(key=lambda event: (event.time, event.pk), reverse=True)
        return cut(found, None, limit)

    def skip_rows(self, first: datetime | None, cursor: Cursor, until: float) -> Cursor | None:
        """The cursor, moved past runs whose kept rows lack a word. None if they all do."""
        for run, may_match in self._runs(first, cursor, in_rows=True):
            rest = _just_after(run)
            if may_match or (time.monotonic() > until and is_before(rest, cursor)):
                return rest if is_before(rest, cursor) else cursor
        return None

    def _runs(
        self, first: datetime | None, cursor: Cursor | None, *, in_rows: bool
    ) -> Iterator[tuple[Run, bool]]:
        """Those that may match, and the last of each window that has another after it."""
        runs = during(first, cursor.time if cursor else None).order_by("-last_time", "-number")
        rest = runs
        while window := list(rest.values_list("number", "last_time")[:WINDOW]):
            numbers, (last, ended) = [number for number, _ in window], window[-1]
            possible = self._possible(numbers, in_rows=in_rows)
            wanted = [number for number in numbers if number in possible]
            yield from ((run, True) for run in _fetched(wanted, with_data=not in_rows))
            if len(window) < WINDOW:
                return
            if last not in possible:
                yield Run(last, last_time=ended), False
            rest = runs.filter(last_time__lte=ended).exclude(last_time=ended, number__gte=last)

    def _possible(self, numbers: Iterable[int], *, in_rows: bool) -> set[int]:
        terms, left = self._terms, set(numbers)
        if max(left) > self._newest:
            self._newest = Run.objects.values_list("number", flat=True).latest("number")
            self._matches.clear()
            # With the log's key gone no posting counts, and the runs' own marks are read.
            with suppress(OperationError):
                self._log = index.log_name()
        if not in_rows:
            for party in terms.parties:
                left = index.holding([party_mark(party.id)], left, self._log)
            facets = [Q(words__contains=facet(one)) for one in (terms.action, terms.outcome) if one]
            if facets or terms.unsuccessful:
                left = _where(left, Q(*facets) & (~Q(refusals="{}") if terms.unsuccessful else Q()))
        for word in terms.words:
            kinds = (row_mark,) if in_rows else (party_mark, request_mark)
            marks = {mark(one) for one in word.ids for mark in kinds}
            if left and not in_rows:
                if (names := self._matching(word)) is None:
                    continue
                marks.update(party_mark(identifier) for _, identifier, _ in names.values())
            if left and len(marks) <= _FEW_MARKS:
                spelt = _where(left, _in_words(word), in_rows=in_rows)
                left = spelt | index.holding(marks, left - spelt, self._log)
        return left

    def _matching(self, term: Party | Word) -> Names | None:
        """None for a word that is in many names, or is not looked up."""
        if term not in self._matches:
            self._matches[term] = None
            if isinstance(term, Party):
                self._matches[term] = _names(Name.objects.filter(_has_id(term.id)))
            elif term in self._looked_up:
                first = index.first_name_that_may_hold(term.spellings, self._log)
                holders = Name.objects.filter(term.in_column("name"), number__gte=first)
                named = _names(holders[: _FEW_NAMES + 1])
                if len(named) <= _FEW_NAMES:
                    named.update(_names(Name.objects.filter(reduce(or_, map(_has_id, term.ids)))))
                    self._matches[term] = named
        return self._matches[term]

    def _events(
        self, opened: Opened, first: datetime | None, cursor: Cursor | None, limit: int
    ) -> list[Event]:
        terms, columns = self._terms, opened.columns
        left: Sequence[int] = range(len(subjects := columns.subjects))
        for party in terms.parties:
            names = self._matching(party) or Names()
            acting = {number for number, name in names.items() if name[0] == party.actor_kind}
            left = [
                at
                for at in left
                if subjects[at] in names or (acting and columns.actors[at] in acting)
            ]
        for name, wanted in (("action", terms.action), ("outcome", terms.outcome)):
            if wanted:
                values = columns.texts(name)
                left = [at for at in left if values[at] == wanted]
        if terms.unsuccessful:
            values = columns.texts("outcome")
            left = [at for at in left if values[at] not in GOOD_OUTCOMES]
        for word in sorted(terms.words, key=lambda word: self._matching(word) is None):
            left = left and self._mentioning(word, opened, left)
        if not left:
            return []
        times, least = columns.times, microseconds(first) if first else -(2**63)
        keys = [((times[at], opened.id_at(at)), at) for at in left if times[at] >= least]
        if cursor:
            bound = (microseconds(cursor.time), cursor.key[1])
            keys = [key for key in keys if key[0] < bound]
        return opened.events([at for _, at in sorted(keys, reverse=True)[:limit]]) if keys else []

    def _mentioning(self, word: Word, opened: Opened, among: Sequence[int]) -> list[int]:
        columns, spellings = opened.columns, {one.upper() for one in word.spellings}
        named: Collection[int] | None = self._matching(word)
        if named is None:
            names, parties = self._names, (columns.subjects, columns.actors)
            used = {column[at] for column in parties for at in among} - {0}
            names.load(used)
            named = {
                number
                for number in used
                if names[number][1] in word.ids
                or any(one in names[number][2].upper() for one in spellings)
            }
        found = set()
        if named:
            subjects, actors = columns.subjects, columns.actors
            found = {at for at in among if subjects[at] in named or actors[at] in named}
        if not word.ids.isdisjoint(columns.request_ids):
            found.update(at for at in among if columns.request_ids[at] in word.ids)
        for name in TEXTS:
            for one in {one.upper() for one in word.escaped} if name == "details" else spellings:
                found.update(columns.containing(name, one))
        return sorted(found.intersection(among))


def _just_after(run: Run) -> Cursor:
    """Stands for all of this run, and of those that end earlier."""
    assert run.last_time  # noqa: S101
    return Cursor(run.last_time + MICROSECOND)


def _fetched(numbers: Sequence[int], *, with_data: bool) -> Iterator[Run]:
    """In order. Each query takes more than the last, since most searches need one or two."""
    runs = Run.objects.exclude(last_time=None).order_by("-last_time", "-number")
    runs, size = runs.only("start", "last_time", *["data"] * with_data), 2
    while numbers:
        yield from runs.filter(number__in=numbers[:size])
        numbers, size = numbers[size:], min(2 * size, 16)


def _where(numbers: set[int], condition: Q, *, in_rows: bool = False) -> set[int]:
    if not numbers:
        return set()
    line = (Substr if in_rows else Left)("words", _LINE_END, output_field=TextField())
    # Most are neighbours, and to list a thousand costs more than to test them.
    ends = min(numbers), max(numbers)
    among = Q(number__range=ends) if ends[1] - ends[0] < 4 * len(numbers) else Q(number__in=numbers)
    runs = Run.objects.alias(line=line).filter(among, condition)
    return numbers.intersection(runs.values_list("number", flat=True))


def _in_words(word: Word) -> Q:
    ways = {frozenset(pieces(one)) for one in word.spellings | word.escaped}
    if not all(ways):
        return Q()
    # The whole column first, since few runs pass that, and only those are then cut in two.
    tests = ([holds(text, piece) for text in ("words", "line") for piece in way] for way in ways)
    return reduce(or_, (Q(*one) for one in tests))


def _has_id(identifier: str) -> Q:
    return Q(key=checksum(identifier), identifier=identifier)


def _names(rows: QuerySet[Name]) -> Names:
    names = Names()
    names.update(
        (row[0], row[1:]) for row in rows.values_list("number", "kind", "identifier", "name")
    )
    return names
