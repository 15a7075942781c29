import copy

import pytest

from protocol.errors import Malformed
from protocol.suites import (
    DEFAULT_ADMINISTRATOR_SUITE,
    DEFAULT_DEVICE_SUITE,
    DEFAULT_SUITES,
    SUITES,
    suite_by_id,
    suite_by_name,
)
from tests.rules.in_memory import MemoryServer
from tests.rules.server import LEVEL_1

pytestmark = pytest.mark.once


def test_the_table_is_the_published_one():
    table = [(s.id, s.name, s.signature, s.kem, s.hash_name, s.level) for s in SUITES.values()]

    assert table == [
        (0x01, "ml-dsa-44", "ML-DSA-44", "ML-KEM-512", "SHA3-256", 1),
        (0x03, "ml-dsa-65", "ML-DSA-65", "ML-KEM-768", "SHA3-384", 3),
        (0x05, "ml-dsa-87", "ML-DSA-87", "ML-KEM-1024", "SHA3-512", 5),
        (0x11, "slh-dsa-128s", "SLH-DSA-SHA2-128s", "ML-KEM-512", "SHA3-256", 1),
        (0x21, "slh-dsa-128f", "SLH-DSA-SHA2-128f", "ML-KEM-512", "SHA3-256", 1),
        (0x23, "slh-dsa-192f", "SLH-DSA-SHA2-192f", "ML-KEM-768", "SHA3-384", 3),
        (0x25, "slh-dsa-256f", "SLH-DSA-SHA2-256f", "ML-KEM-1024", "SHA3-512", 5),
    ]
    assert [suite.id for suite in DEFAULT_SUITES] == [0x01, 0x03, 0x05]
    assert (DEFAULT_DEVICE_SUITE.id, DEFAULT_ADMINISTRATOR_SUITE.id) == (0x03, 0x05)


def test_every_way_to_a_suite_gives_the_same_object():
    for suite in SUITES.values():
        assert suite_by_id(suite.id) is suite_by_name(suite.name) is copy.deepcopy(suite) is suite


def test_an_unknown_suite_is_named_with_the_choices():
    with pytest.raises(Malformed, match=r"'ML-DSA-44': choose one of ml-dsa-44"):
        suite_by_name("ML-DSA-44")
    with pytest.raises(Malformed, match="0x02"):
        suite_by_id(2)


@pytest.mark.parametrize("suite", SUITES.values(), ids=SUITES)
def test_a_suite_completes_every_exchange(suite):
    server = MemoryServer([suite])

    device = server.enrolled(suite)
    stamp = server.stamp_request(device)
    token = server.must(stamp).token
    assert server.check(token).active
    assert server.send(stamp).name == "WRONG_TIME"
    server.reenroll(device)
    server.must(server.deregister_request(device))

    assert not server.check(token).active


def test_a_cycle_may_change_the_family_of_signature():
    hash_based = SUITES["slh-dsa-128f"]
    server = MemoryServer([LEVEL_1, hash_based])
    device = server.registered(LEVEL_1)

    for suite in (hash_based, LEVEL_1):
        server.cycle(device, suite)
        assert server.token(device).suite_id == suite.id


def test_the_largest_request_is_within_the_limit():
    largest = SUITES["slh-dsa-256f"]
    server = MemoryServer([largest])
    server.administrator = server.new_administrator(largest)

    request = server.reenroll(server.registered(largest))

    assert len(bytes(request)) == 99_817 < 128 * 1024


def test_level_one_has_the_papers_sizes():
    server = MemoryServer([LEVEL_1])
    device = server.enrolled(LEVEL_1)

    sizes = [
        len(bytes(request)) + len(server.answer(LEVEL_1, bytes(request)).data)
        for request in (server.stamp_request(device), server.cycle_request(device))
    ]

    assert sizes == [6_516, 8_622]
