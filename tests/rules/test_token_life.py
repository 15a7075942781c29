"""When a token is good, and what it is good for."""

from dataclasses import replace

import pytest

from protocol.permissions import permissions_for
from protocol.server.check import Status, check_token
from tests.rules.secrets_search import found_in
from tests.rules.server import LEVEL_3, Outcome


def test_a_token_is_good_until_the_moment_it_expires(server, device):
    server.set_policy(token_lifetime=90)
    token, issued_at = server.token(device), server.now
    server.now += 89.5
    assert server.check(token) == (Status.ACTIVE, device.id, (), issued_at, issued_at + 90)
    server.now += 0.5
    assert server.check(token).status is Status.EXPIRED
    assert not server.check(token)


def test_the_answer_advises_the_lifetime(server, device):
    server.set_policy(token_lifetime=90)
    request = server.stamp_request(device)

    assert server.answer(request.suite, bytes(request)).expires_in == 90
    assert server.answer(request.suite, bytes(request)).expires_in is None


def test_a_longer_policy_does_not_revive_a_token(server, device):
    server.set_policy(token_lifetime=60)
    token = server.token(device)
    server.now += 60
    server.set_policy(token_lifetime=3600)

    assert not server.check(token)


def test_routine_cycles_and_rotations_leave_tokens_alive(server, device):
    token = server.token(device)
    server.cycle(device)
    server.cycle(device, LEVEL_3)
    server.rotate_server_keys()
    server.token(device)

    assert server.check(token).active


def suspend_and_resume(server, device):
    server.suspend(device.id)
    server.resume(device.id)


def order_and_cycle(server, device):
    server.order_cycle(device.id)
    server.cycle(device)


@pytest.mark.parametrize(
    "event",
    [
        pytest.param(lambda server, device: server.suspend(device.id), id="suspend"),
        pytest.param(lambda server, device: server.order_cycle(device.id), id="order_cycle"),
        pytest.param(lambda server, device: server.deregister(device), id="deregister"),
        pytest.param(lambda server, device: server.reenroll(device), id="reenroll"),
        suspend_and_resume,
        order_and_cycle,
    ],
)
def test_all_of_one_devices_tokens_are_revoked_for_good_by(server, device, event):
    tokens = [server.token(device)]
    server.cycle(device)
    tokens.append(server.token(device))
    neighbours = server.token(server.enrolled())

    event(server, device)

    assert [server.check(token).status for token in tokens] == [Status.REVOKED] * 2
    assert server.check(neighbours).active


def test_a_token_from_after_the_revocation_is_good(server, device):
    suspend_and_resume(server, device)

    assert server.check(server.token(device)).active


def test_a_holder_revokes_one_token_alone(server, device):
    revoked, kept = server.token(device), server.token(device)
    server.revoke(revoked)

    assert server.check(revoked).status is Status.REVOKED
    assert server.check(kept).active


def test_scopes_are_what_the_code_grants_now(server, device):
    server.grant("fifteen-letters", "a:read")
    token = server.token(device, permissions=permissions_for("fifteen-letters"))
    assert server.check(token).scopes == ("a:read",)
    server.grant("fifteen-letters", "a:read", "b:write")
    assert server.check(token).scopes == ("a:read", "b:write")
    server.withdraw("fifteen-letters")
    assert server.check(token)[:3] == (Status.ACTIVE, device.id, ())


def test_mode_zero_ignores_the_rest_of_the_field(server, device):
    server.grant("read", "a:read")
    token = server.token(device, permissions=b"\0" + permissions_for("read")[1:])

    assert server.check(token)[:3] == (Status.ACTIVE, device.id, ())


@pytest.mark.parametrize("mode", [9, 255])
def test_a_deployments_resolver_decides_its_mode_at_each_check(server, device, mode):
    field = bytes([mode]) + b"ward-7".ljust(15)
    grants = {(device.id, field): ("ward:7",)}
    server.set_resolver(mode, lambda *question: grants.get(question))

    assert server.stamp(device, permissions=field[:-1] + b"x") == Outcome("PERMISSION_DENIED", 1)
    token = server.token(device, permissions=field)
    assert server.check(token).scopes == ("ward:7",)
    grants.clear()
    assert server.check(token).scopes == ()


def test_no_near_miss_of_a_token_is_good(server, device):
    server.grant("read", "a:read")
    request = server.stamp_request(device)
    token = server.must(request).token
    text = token.to_text()

    near_misses = [
        request.preview,
        replace(token, protocol=2),
        replace(token, suite_id=0x21),
        replace(token, suite_id=0xEE),
        replace(token, client_id=server.enrolled().id),
        replace(token, permissions=permissions_for("read")),
        replace(token, protocol_time=1),
        replace(token, payload=request.suite.hash(bytes(token))),
    ]
    spare_bit_set = text[:-1] + chr(ord(text[-1]) + 1)
    texts = ["", text + "=", f" {text}", text[:-1], spare_bit_set, text[:-1] + "\0", "é" * 99]
    for wrong in texts + [miss.to_text() for miss in near_misses]:
        assert check_token(server.token_store(), wrong, server.now) == (
            Status.UNKNOWN,
            None,
            (),
            0,
            0,
        )
    assert server.check(token).active


def test_the_store_holds_hashes_and_no_secret(server, device):
    request = server.stamp_request(device)
    token = server.must(request).token

    contents = server.contents()

    assert found_in(contents, request.suite.hash(bytes(token)))
    for secret in (token.payload, request.preview.payload, device.key.secret):
        assert not found_in(contents, secret)
