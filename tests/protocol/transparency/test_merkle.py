import pytest

from protocol.errors import Malformed
from protocol.transparency import merkle
from protocol.transparency.merkle import BadProof, CompactRange, cover, leaf_hash
from tests.protocol.transparency.reference import tree_hash

pytestmark = pytest.mark.once

# Certificate Transparency's published test data for RFC 6962.
CT_LEAVES = [
    bytes.fromhex(leaf) for leaf in ("", "00", "10", "2021", "3031", "40414243", "5051525354555657")
] + [bytes(range(0x60, 0x70))]
CT_ROOTS = """
e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855
6e340b9cffb37a989ca544e6bb780a2c78901d3fb33738768511a30617afa01d
fac54203e7cc696cf0dfcb42c92a1d9dbaf70ad9e621f4bd8d98662f00e3c125
aeb6bcfe274b70a14fb067a5e5578264db0fa9b51af5e0ba159158f329e06e77
d37ee418976dd95753c1c73862b9398fa2a2cf9b4ff0fdfe8b30cd95209614b7
4e3bbb1f7b478dcfe71fb631631519a3bca12c9aefca1612bfce4c13a86264d4
76e67dadbcdf1e10e1b74ddc608abd2f98dfb16fbce75277b5232a127f2087ef
ddb89be403809e325750d3d263cd78929c2942b7942a34b77e122c9594a74c8c
5dc9da79a70659a9ad559cb701ded9a2ab9d823aad2f4960cfe370eff4604328
""".split()  # noqa: SIM905
LEAVES = [b"leaf %d" % number for number in range(34)]
WRONG = leaf_hash(b"not in the tree")


def proof(spans, leaves=LEAVES):
    return [merkle.span_hash(s, lambda t: tree_hash(leaves[t.start : t.end])) for s in spans]


def spoilt(hashes):
    yield [*hashes, WRONG]
    for place in range(len(hashes)):
        yield hashes[:place] + hashes[place + 1 :]
        yield [*hashes[:place], WRONG, *hashes[place + 1 :]]


def test_roots_are_the_published_ones():
    tree = CompactRange()
    roots = [tree.root.hex()]
    for leaf in CT_LEAVES:
        tree.append(leaf_hash(leaf))
        roots.append(tree.root.hex())
    assert roots == CT_ROOTS
    assert [tree_hash(CT_LEAVES[:size]).hex() for size in range(9)] == CT_ROOTS


def test_proofs_are_the_published_ones():
    assert [h.hex() for h in proof(merkle.inclusion_spans(5, 8), CT_LEAVES)] == [
        "bc1a0643b12e4d2d7c77918f44e0f4f79a838b6cf9ec5b5c283e1f4d88599e6b",
        "ca854ea128ed050b41b35ffc1b87b8eb2bde461e9e3b5596ece6b9d5975a0ae0",
        "d37ee418976dd95753c1c73862b9398fa2a2cf9b4ff0fdfe8b30cd95209614b7",
    ]
    assert [h.hex() for h in proof(merkle.consistency_spans(3, 8), CT_LEAVES)] == [
        "0298d122906dcfc10892cb53a73992fc5b9f493ea4c9badb27b791b4127a7fe7",
        "07506a85fd9dd2f120eb694f86011e5bb4662e5c415a62917033d4a9624487e7",
        "fac54203e7cc696cf0dfcb42c92a1d9dbaf70ad9e621f4bd8d98662f00e3c125",
        "6b47aaf29ee3c2af9af889bc1fb9254dabd31177f16232dd6aab035ca39bf6e4",
    ]


def test_only_the_right_inclusion_proof_verifies():
    for size in range(1, 21):
        root = tree_hash(LEAVES[:size])
        for index in range(size):
            digest, path = leaf_hash(LEAVES[index]), proof(merkle.inclusion_spans(index, size))
            merkle.verify_inclusion(digest, index, size, path, root)
            wrong = [(digest, index, bad) for bad in spoilt(path)]
            wrong += [(WRONG, index, path), (digest, index + 1, path), (digest, index - 1, path)]
            for leaf, place, hashes in wrong:
                with pytest.raises(BadProof):
                    merkle.verify_inclusion(leaf, place, size, hashes, root)


def test_only_the_right_consistency_proof_verifies():
    for size in range(21):
        root = tree_hash(LEAVES[:size])
        for old_size in range(size + 1):
            old, path = (
                tree_hash(LEAVES[:old_size]),
                proof(merkle.consistency_spans(old_size, size)),
            )
            merkle.verify_consistency(old_size, old, size, root, path)
            wrong = [(old, root, bad) for bad in spoilt(path)] + [(WRONG, root, path)]
            if old_size or not size:  # Every tree extends the empty one.
                wrong.append((old, WRONG, path))
            for first, second, hashes in wrong:
                with pytest.raises(BadProof):
                    merkle.verify_consistency(old_size, first, size, second, hashes)


def test_a_smaller_tree_extends_nothing():
    with pytest.raises(BadProof, match="cannot extend"):
        merkle.verify_consistency(3, tree_hash(LEAVES[:3]), 2, tree_hash(LEAVES[:2]), [])


def test_subtrees_stand_in_for_any_run_of_leaves():
    size = len(LEAVES)
    for start in range(size):
        for end in range(start, size + 1):
            tree = CompactRange()
            for part in (*cover(0, start), *cover(start, end), *cover(end, size)):
                tree.append(tree_hash(LEAVES[part.start : part.end]), part.level)
            assert (tree.size, tree.root) == (size, tree_hash(LEAVES))


def test_each_completed_subtree_is_reported():
    tree, seen = CompactRange(), {}
    for leaf in LEAVES:
        tree.append(leaf_hash(leaf), completed=seen.__setitem__)
    assert len(seen) == 17 + 8 + 4 + 2 + 1
    assert seen == {part: tree_hash(LEAVES[part.start : part.end]) for part in seen}


def test_an_impossible_range_is_refused():
    with pytest.raises(Malformed, match="need 2 hashes"):
        CompactRange(3, [WRONG])
    with pytest.raises(Malformed, match="cannot start at leaf 1"):
        CompactRange(1, [WRONG]).append(WRONG, level=1)
