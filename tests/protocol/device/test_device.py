import json
import os
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from protocol.device import StorageError, Unavailable
from protocol.encoding import to_base64url
from protocol.host.storage import locked
from protocol.host.timing import Deadline
from protocol.refusals import Refused
from protocol.server.records import Policy
from tests.support.faults import down, network

pytestmark = pytest.mark.once


def test_a_token_is_renewed_at_about_two_thirds_with_jitter(memory, device):
    ages = []
    for _ in range(12):
        token, start = device.token(), memory.now
        while device.token() == token:
            memory.advance(10)
        ages.append(memory.now - start)
    assert all(2160 <= age <= 2600 for age in ages)
    assert len(set(ages)) > 3


def test_two_second_tokens_are_always_good(memory, device):
    memory.store.policy = Policy(token_lifetime=2)
    for _ in range(40):
        assert memory.check(device.token()).active
        memory.advance(0.25)


def test_each_permission_has_its_own_token(memory, device):
    viewer, plain = device.token("viewer"), device.token()
    with pytest.raises(Refused, match="PERMISSION_DENIED"):
        device.token("other")
    assert (memory.check(viewer).scopes, memory.check(plain).scopes) == (("readings:read",), ())
    assert device.token("viewer") == viewer


@pytest.mark.parametrize(
    ("header", "life"),
    [("0", 1), ("9" * 18, 86_400), ("9" * 5000, 60), ("-5", 60), ("nan", 60), ("", 60)],
    ids=lambda value: str(value)[:20],
)
def test_expires_in_is_clamped(memory, device, header, life):
    def lies(request, deliver):
        response = deliver(request)
        response.headers["Quath-Expires-In"] = header
        return response

    with network(memory, lies):
        token = device.token()
    memory.advance(life * 0.5)
    assert device.token() == token
    memory.advance(life * 0.25)
    assert device.token() != token


def test_an_outage_leaves_the_token_in_use_until_it_expires(memory, device):
    token = device.token()
    memory.advance(3000)
    memory.requests.clear()
    with network(memory, down):
        assert {device.token() for _ in range(20)} == {token}
        assert len(memory.requests) == 1
        memory.advance(600)
        with pytest.raises(Unavailable):
            device.token()


def test_a_signed_suspension_drops_every_token(memory, device, credential):
    device.token()
    memory.advance(3000)
    device.token("viewer")
    memory.store.suspend(credential.client_id)
    for permission in (None, "viewer"):
        with pytest.raises(Refused, match="SUSPENDED"):
            device.token(permission)


@pytest.mark.parametrize(
    ("retry_after", "bounds"),
    [
        ("", [(0.25, 0.5), (0.5, 1), (1, 2)]),
        ("7", [(7, 9)] * 3),
        ("999999", [(15, 15)] * 2),
    ],
)
def test_retries_back_off_within_a_bound(memory, device, home, retry_after, bounds):
    waits = []
    client = memory.device(home, sleep=lambda wait: (waits.append(wait), memory.advance(wait)))
    busy = httpx.Response(503, headers={"Retry-After": retry_after})
    with network(memory, lambda *_: busy), pytest.raises(Unavailable, match="503"):
        client.token()
    assert all(low <= wait <= high for wait, (low, high) in zip(waits, bounds, strict=True))


def test_threads_share_one_stamp(memory, device):
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: device.token(), range(32)))) == 1
    assert len(memory.store.tokens) == 1


def test_a_renewal_holds_up_no_other_thread(memory, device):
    token, arrived, release = device.token(), threading.Event(), threading.Event()
    memory.advance(3000)

    def stalls(request, deliver):
        arrived.set()
        assert release.wait(60)
        return deliver(request)

    with network(memory, stalls), ThreadPoolExecutor(1) as pool:
        renewal = pool.submit(device.token)
        assert arrived.wait(60)
        assert device.token() == token
        release.set()
        assert renewal.result() != token


def test_a_lock_that_is_never_released_is_an_error(memory, device, home):
    with locked(home, Deadline(1)), pytest.raises(StorageError, match="locked"):
        memory.device(home, timeout=0.05).token()


def test_the_key_file_is_private_and_holds_no_token_or_delivered_key(device, credential, home):
    token = device.token()
    assert [path.name for path in home.iterdir()] == ["device.json"]
    assert stat.S_IMODE(home.stat().st_mode) == 0o700
    assert stat.S_IMODE((home / "device.json").stat().st_mode) == 0o600
    text = (home / "device.json").read_text()
    assert token[-40:] not in text
    assert to_base64url(credential.private_key.secret) not in text
    assert json.loads(text)["enrolments"][0]["key"]["secret"] not in str(device.status())


def test_root_leaves_the_key_file_with_its_owner(device, home):
    owner = 12345 if os.geteuid() == 0 else os.geteuid()
    os.chown(home / "device.json", owner, -1)
    device.token()
    assert (home / "device.json").stat().st_uid == owner


def test_a_newer_key_file_is_refused_and_kept(memory, device, credential, home):
    newer = json.dumps(json.loads((home / "device.json").read_text()) | {"version": 2})
    (home / "device.json").write_text(newer)
    for call in (device.token, lambda: device.enroll(memory.register().to_text())):
        with pytest.raises(StorageError, match=r"version 2.*update"):
            call()
    assert (home / "device.json").read_text() == newer


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: text[:200],
        lambda text: "[" * 100_000,
        lambda text: text.replace('"protocol_time": 0', '"protocol_time": -1'),
        lambda text: text.replace(json.loads(text)["enrolments"][0]["key"]["secret"], "A" * 43),
    ],
    ids=["empty", "cut", "nested", "time", "seed"],
)
def test_a_damaged_key_file_is_named_and_reenrolment_mends_it(
    memory, device, credential, home, works, damage
):
    damaged = damage((home / "device.json").read_text())
    (home / "device.json").write_text(damaged)
    with pytest.raises(StorageError, match=r"device\.json is damaged"):
        device.token()
    device.enroll(memory.reenroll(credential.client_id).to_text())
    assert works()
    assert [path.read_text() for path in home.glob("damaged-*")] == [damaged]
