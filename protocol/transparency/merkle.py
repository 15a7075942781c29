"""RFC 6962 Merkle trees over SHA-256.

A proof is a list of hashes of spans of leaves. `inclusion_spans` and `consistency_spans` say which,
so making a proof needs only `span_hash` and some store of perfect subtrees.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple

from protocol.errors import Malformed, QuathError

HASH_SIZE = 32
EMPTY_ROOT = sha256().digest()


class BadProof(QuathError):
    """Hashes do not lead to the root that they should."""


class Subtree(NamedTuple):
    """The perfect subtree of 2**level leaves that begins at leaf `start`."""

    start: int
    level: int

    @property
    def end(self) -> int:
        return self.start + (1 << self.level)


def leaf_hash(leaf: bytes) -> bytes:
    return sha256(b"\x00" + leaf).digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\x01" + left + right).digest()


def cover(start: int, end: int) -> Iterator[Subtree]:
    """The fewest perfect subtrees that hold exactly the leaves from `start` up to `end`."""
    while start < end:
        level = (end - start).bit_length() - 1
        if start:
            level = min(level, (start & -start).bit_length() - 1)
        yield Subtree(start, level)
        start += 1 << level


def span_hash(span: range, subtree_hash: Callable[[Subtree], bytes]) -> bytes:
    """RFC 6962's MTH of a span that is a node of some tree."""
    return _fold([subtree_hash(subtree) for subtree in cover(span.start, span.stop)])


class CompactRange:
    """The first `size` leaves of a tree, held as one hash for each set bit of `size`."""

    __slots__ = ("hashes", "size")

    def __init__(self, size: int = 0, hashes: Iterable[bytes] = ()) -> None:
        self.size = size
        self.hashes = list(hashes)
        if len(self.hashes) != size.bit_count():
            raise Malformed(f"{size} leaves need {size.bit_count()} hashes")

    def append(
        self,
        digest: bytes,
        level: int = 0,
        completed: Callable[[Subtree, bytes], None] | None = None,
    ) -> None:
        """Add a leaf's hash or a whole subtree's, and report each subtree that this completes."""
        if self.size % (1 << level):
            raise Malformed(f"a subtree of {1 << level} leaves cannot start at leaf {self.size}")
        carry = self.size >> level
        self.size += 1 << level
        while carry & 1:
            digest = node_hash(self.hashes.pop(), digest)
            carry >>= 1
            level += 1
            if completed:
                completed(Subtree(self.size - (1 << level), level), digest)
        self.hashes.append(digest)

    @property
    def root(self) -> bytes:
        return _fold(self.hashes)


def inclusion_spans(index: int, size: int) -> list[range]:
    """The spans whose hashes are the audit path of a leaf (section 2.1.1)."""
    if not 0 <= index < size:
        raise BadProof(f"a tree of {size} leaves has no leaf {index}")
    spans = []
    start, end = 0, size
    while end - start > 1:
        middle = _split(start, end)
        if index < middle:
            spans.append(range(middle, end))
            end = middle
        else:
            spans.append(range(start, middle))
            start = middle
    return spans[::-1]


def consistency_spans(old_size: int, size: int) -> list[range]:
    """The spans whose hashes prove that a tree extends an older one (section 2.1.2)."""
    if not 0 <= old_size <= size:
        raise BadProof(f"a tree of {size} leaves cannot extend one of {old_size}")
    if old_size == 0:
        return []
    spans = []
    start, end = 0, size
    while end != old_size:
        middle = _split(start, end)
        if old_size <= middle:
            spans.append(range(middle, end))
            end = middle
        else:
            spans.append(range(start, middle))
            start = middle
    if start:  # Otherwise this span is the old root, which the verifier has.
        spans.append(range(start, end))
    return spans[::-1]


def verify_inclusion(
    digest: bytes, index: int, size: int, proof: Sequence[bytes], root: bytes
) -> None:
    """Return only if the leaf with this hash is at `index` in the tree."""
    for span, sibling in _paired(inclusion_spans(index, size), proof):
        digest = node_hash(sibling, digest) if span.start < index else node_hash(digest, sibling)
    if digest != root:
        raise BadProof(f"leaf {index} is not in the tree")


def verify_consistency(
    old_size: int, old_root: bytes, size: int, root: bytes, proof: Sequence[bytes]
) -> None:
    """Return only if the tree begins with the whole of the older tree."""
    steps = _paired(consistency_spans(old_size, size), proof)
    if old_size == 0:
        old, new = EMPTY_ROOT, root if size else EMPTY_ROOT
    else:
        old = new = steps.pop(0)[1] if steps and steps[0][0].start < old_size else old_root
    for span, sibling in steps:
        if span.start < old_size:
            old, new = node_hash(sibling, old), node_hash(sibling, new)
        else:
            new = node_hash(new, sibling)
    if (old, new) != (old_root, root):
        raise BadProof(f"the tree of {size} leaves does not extend the one of {old_size}")


def _paired(spans: list[range], proof: Sequence[bytes]) -> list[tuple[range, bytes]]:
    if len(proof) != len(spans) or any(len(digest) != HASH_SIZE for digest in proof):
        raise BadProof(f"the proof must be {len(spans)} hashes of {HASH_SIZE} bytes")
    return list(zip(spans, proof, strict=True))


def _split(start: int, end: int) -> int:
    return start + (1 << ((end - start - 1).bit_length() - 1))


def _fold(hashes: Sequence[bytes]) -> bytes:
    if not hashes:
        return EMPTY_ROOT
    digest = hashes[-1]
    for left in reversed(hashes[:-1]):
        digest = node_hash(left, digest)
    return digest
