"""Reading the stored tree. Nothing read here is believed until it leads to a signed root."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from django.db.models import Func, QuerySet, TextField

from protocol.errors import QuathError
from protocol.transparency import merkle
from protocol.transparency.leaves import FIELDS, content_of, leaf_of
from protocol.transparency.merkle import CompactRange, Subtree
from registry.models import Event
from registry.models.seal import Leaf, Node

#: Subtrees of this level and above have a `Node`.
NODE_LEVEL = 8
BATCH = 1000
COLUMNS = ("time", *FIELDS)


class Tampered(QuathError):
    """The stored trail is not the one that Quath wrote."""

    def __init__(self, message: str, event_id: int | None = None) -> None:
        super().__init__(message)
        self.event_id = event_id


class UtcText(Func):
    """A time as a leaf spells it. Parsing each one in Python would slow sealing by a third."""

    output_field = TextField()
    template = """to_char(%(expressions)s AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US')"""

    def as_sqlite(self, compiler: Any, connection: Any, **context: Any) -> Any:
        # Django leaves out a fraction of zero.
        fraction = "CASE length(%(expressions)s) WHEN 19 THEN '.000000' ELSE '' END"
        template = f"replace(%(expressions)s, ' ', 'T') || {fraction}"
        return self.as_sql(compiler, connection, template=template, **context)


class Sealed(NamedTuple):
    position: int
    event_id: int | None
    digest: bytes
    tag: bytes
    #: As the event's row now reads. None if the row is gone.
    leaf: bytes | None


def content_of_row(row: Sequence[Any]) -> bytes:
    """`row` holds `COLUMNS`."""
    try:
        return content_of(row[0], row[1:])
    except (AttributeError, TypeError):
        # SQLite lets any column hold any type. Quath writes no such row, so no tag or hash fits.
        return b'"damaged":true}'


def leaf_of_event(event: Event) -> bytes:
    return leaf_of(event.pk, content_of_row([getattr(event, name) for name in COLUMNS]))


def as_bytes(value: object) -> bytes:
    return bytes(value) if isinstance(value, bytes | memoryview) else b""


def sealed_rows(leaves: QuerySet[Leaf]) -> list[Sealed]:
    event: tuple[Any, ...] = (UtcText("event__time"), *(f"event__{name}" for name in FIELDS))
    columns = ("position", "event_id", "digest", "tag", *event)
    return [
        Sealed(
            row[0],
            row[1],
            as_bytes(row[2]),
            as_bytes(row[3]),
            None if row[-1] is None else leaf_of(row[1], content_of_row(row[4:])),
        )
        for row in leaves.order_by("position").values_list(*columns)
    ]


def batches_of(positions: Sequence[int]) -> Iterator[QuerySet[Leaf]]:
    """The leaves at these rising positions, a few at a time."""
    for offset in range(0, len(positions), BATCH):
        batch = positions[offset : offset + BATCH]
        if batch[-1] - batch[0] == len(batch) - 1:
            yield Leaf.objects.filter(position__range=(batch[0], batch[-1]))
        else:
            yield Leaf.objects.filter(position__in=batch)


class Hashes:
    """Subtree hashes and proofs. Make one for each job: it remembers the leaves it last read."""

    def __init__(self) -> None:
        self._tile_start = -1
        self._tile: dict[int, object] = {}

    def of(self, subtree: Subtree) -> bytes:
        if subtree.level >= NODE_LEVEL:
            node = Node.objects.filter(level=subtree.level, start=subtree.start)
            return as_bytes(node.values_list("digest", flat=True).first())
        start = subtree.start >> NODE_LEVEL << NODE_LEVEL
        if start != self._tile_start:
            tile = Leaf.objects.filter(position__gte=start, position__lt=start + (1 << NODE_LEVEL))
            self._tile_start, self._tile = start, dict(tile.values_list("position", "digest"))
        tree = CompactRange()
        for position in range(subtree.start, subtree.end):
            tree.append(as_bytes(self._tile.get(position)))
        return tree.root

    def first(self, size: int) -> CompactRange:
        return CompactRange(size, map(self.of, merkle.cover(0, size)))

    def inclusion_proof(self, position: int, size: int) -> list[bytes]:
        return [merkle.span_hash(span, self.of) for span in merkle.inclusion_spans(position, size)]

    def consistency_proof(self, old_size: int, size: int) -> list[bytes]:
        spans = merkle.consistency_spans(old_size, size)
        return [merkle.span_hash(span, self.of) for span in spans]
