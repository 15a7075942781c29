"""From a mark to the runs that hold it, so that a timeline need not look at every run.

It is made from the runs' own marks, a shelf of runs at a time. Where a part of it is missing or
fails its MAC, those marks are read instead: it can slow a search, but not hide an event.
"""

import hmac
from collections import defaultdict
from collections.abc import Collection

from django.db import transaction
from django.db.models import Max, Min, QuerySet

from registry.audit.head import hold_head
from registry.audit.runs.stored import Names, Opened, as_bytes
from registry.audit.runs.summaries import MARK_SIZE, pieces, places_of
from registry.audit.tree import Tampered
from registry.keys import log_keys
from registry.models.runs import Name, Posting, Run

#: Runs. An entry is the last two bytes of a mark, and one for its run's place on the shelf.
SHELF = 128
#: One more posting: how far the shelves' names go, a new line, and the pieces of those names.
_OF_NAMES = {"bucket": 256, "shelf": 0}


def holding(marks: Collection[bytes], numbers: Collection[int], origin: str) -> set[int]:
    """Those of these runs that hold any of the marks. `origin` is from `log_name`."""
    buckets = defaultdict(list)
    for mark in marks:
        buckets[mark[0]].append(mark[1:])
    shelves = dict.fromkeys((number // SHELF for number in numbers), 0)
    found: set[int] = set()
    for posting in Posting.objects.filter(bucket__in=buckets, shelf__in=shelves):
        entries, first = as_bytes(posting.entries), posting.shelf * SHELF
        if hmac.compare_digest(as_bytes(posting.tag), _tag(origin, posting)):
            shelves[posting.shelf] += 1
            for rest in buckets[posting.bucket]:
                found.update(first + entries[at + 2] for at in places_of(rest, entries))
    unindexed = [number for number in numbers if shelves[number // SHELF] < len(buckets)]
    for number, held in Run.objects.filter(number__in=unindexed).values_list("number", "marks"):
        if any(True for mark in marks for _ in places_of(mark, as_bytes(held))):
            found.add(number)
    return found.intersection(numbers)


def first_name_that_may_hold(spellings: Collection[str], origin: str) -> int:
    """No name with a lower number has any of these, so most searches need read few names."""
    end, words = _of_names(origin)
    return 0 if any(all(piece in words for piece in pieces(one)) for one in spellings) else end


def add_shelf() -> bool:
    """Index the next shelf, if it is full. Returns whether it was."""
    origin, shelf = log_name(), _next_shelf()
    runs = Run.objects.filter(number__range=(shelf * SHELF, (shelf + 1) * SHELF - 1))
    if runs.count() < SHELF:
        return False
    buckets = [bytearray() for _ in range(256)]
    for run in runs.order_by("number").iterator(16):
        if fault := Opened(run, Names()).fault(deep=False):
            raise Tampered(fault)
        marks, place = as_bytes(run.marks), bytes([run.number % SHELF])
        for at in range(0, len(marks), MARK_SIZE):
            buckets[marks[at]] += marks[at + 1 : at + MARK_SIZE] + place
    postings = [
        Posting(bucket=bucket, shelf=shelf, entries=bytes(entries))
        for bucket, entries in enumerate(buckets)
    ]
    postings += _with_the_names_of(runs, origin)
    for posting in postings:
        posting.tag = _tag(origin, posting)
    with transaction.atomic():
        hold_head()
        if (log_name(), _next_shelf()) == (origin, shelf):
            Posting.objects.filter(bucket__in=range(256), shelf=shelf).delete()
            if len(postings) > len(buckets):
                Posting.objects.filter(**_OF_NAMES).delete()
            Posting.objects.bulk_create(postings)
    return True


def _of_names(origin: str) -> tuple[int, str]:
    found = Posting.objects.filter(**_OF_NAMES).first()
    if found is None or not hmac.compare_digest(as_bytes(found.tag), _tag(origin, found)):
        return 1, ""
    end, _, words = as_bytes(found.entries).decode().partition("\n")
    return int(end), words


def _with_the_names_of(runs: QuerySet[Run], origin: str) -> list[Posting]:
    """Nothing if these runs vouch for no name, or if the names before theirs are not covered."""
    new = runs.aggregate(start=Min("names_start"), end=Max("names_end"))
    if new["start"] == new["end"]:
        return []
    end, words = _of_names(origin)
    if new["start"] != end:
        return []
    names = Name.objects.filter(number__gte=end, number__lt=new["end"])
    known = {*words.split(" "), *pieces("\n".join(names.values_list("name", flat=True)))}
    return [Posting(entries=f"{new['end']}\n{' '.join(sorted(known))}".encode(), **_OF_NAMES)]


def start_again() -> None:
    """For a log with a new name, under which no posting's MAC holds. The packer replaces each."""
    Posting.objects.filter(bucket=0).delete()


def _next_shelf() -> int:
    return (
        int(Posting.objects.filter(bucket=0).aggregate(last=Max("shelf", default=-1))["last"]) + 1
    )


def log_name() -> str:
    """A recovery can number runs anew, and it renames the log."""
    return log_keys.log_key().signer.verifier.name


def _tag(origin: str, posting: Posting) -> bytes:
    place = f"{origin} {posting.shelf} {posting.bucket} "
    return log_keys.index_tag(place.encode() + as_bytes(posting.entries))
