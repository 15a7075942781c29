import json
import time
from dataclasses import replace

import pytest
from django.core.management import CommandError, call_command
from django.db import Error

from protocol.administrator import recovery_key
from protocol.administrator.anchor_files import AnchorRequest
from protocol.errors import Malformed
from protocol.keys import PrivateKey
from protocol.recovery import RECOVERY_SUITE, RecoveryPin, judge_recovery, parse_recovery
from protocol.suites import SUITES
from registry.errors import NotAllowed, OperationError
from registry.events.actors import administrator_actor
from registry.inventory import anchoring
from registry.keys import anchors as in_force
from registry.keys.server_keys import current_key, secret_name
from registry.models import Anchor, Client, Event, Secret, ServerKey
from registry.operations import anchors, enrolment, server_keys
from tests.support.messages import RawDevice

KEY, OTHER_KEY = (PrivateKey.generate(RECOVERY_SUITE) for _ in range(2))
SMALL = SUITES["ml-dsa-44"]


def sign(request, key=KEY, ahead=0):
    return recovery_key.anchor(key, request, int(time.time()) + ahead)


def anchor(operator, key=KEY, **options):
    signed = sign(anchors.request(operator), key)
    anchors.install(operator, signed, **options)
    return signed


def offered(api, suite):
    return parse_recovery(api.get(f"/api/v1/recovery/{suite.name}").raise_for_status().content)


def assert_refused(operator, signed, words):
    before = ServerKey.objects.count(), Anchor.objects.count(), Event.objects.count()
    with pytest.raises(OperationError, match=words):
        anchors.install(operator, signed)
    assert (ServerKey.objects.count(), Anchor.objects.count(), Event.objects.count()) == before


def test_the_route_has_nothing_until_there_is_an_anchor(api, operator):
    request = anchors.request(operator)
    assert api.get("/api/v1/recovery/ml-dsa-44").status_code == 404
    anchors.install(operator, sign(request))
    assert api.get("/api/v1/recovery/ml-dsa-44").status_code == 200
    assert api.get("/api/v1/recovery/slh-dsa-128s").status_code == 404
    assert "/api/v1/recovery/{suite}" in api.get("/api/v1/openapi.json").json()["paths"]


def test_a_device_of_any_suite_learns_the_key_and_follows_the_newest_anchor(
    api, operator, settings
):
    first, second = anchor(operator), anchor(operator)
    server_keys.rotate(operator)
    settings.QUATH_SUITES = (*settings.QUATH_SUITES, SUITES["slh-dsa-128f"])
    server_keys.create_missing(operator)
    old, new = (RecoveryPin(KEY.public_key.fingerprint, one.epoch) for one in (first, second))
    for suite in settings.QUATH_SUITES:
        offer, current = offered(api, suite), current_key(suite)
        assert judge_recovery(offer, suite, current.fingerprint, None) == (new, None)
        assert judge_recovery(offer, suite, bytes(32), old) == (new, current)
        assert offer.anchor.key.suite is (RECOVERY_SUITE if "slh" in suite.name else suite)


def test_strangers_cannot_order_signatures(api, operator, monkeypatch):
    anchor(operator)
    first = offered(api, SMALL)
    monkeypatch.delattr(PrivateKey, "sign")
    assert offered(api, SMALL) == first


def test_the_anchored_keys_are_new_and_are_erased(operator):
    before = current_key(SMALL)
    signed = anchor(operator)
    assert not {before, current_key(SMALL)} & set(signed.signatures)
    names = [secret_name(key.fingerprint.hex()) for key in signed.signatures]
    assert len(names) == 3 and not Secret.objects.filter(name__in=names).exists()
    keys = server_keys.fingerprints(signed.signatures)
    asked, installed = (
        json.loads(Event.objects.get(action=f"server.{name}_anchor").details)
        for name in ("request", "install")
    )
    assert asked["after"] == installed["keys"] == keys
    fingerprint = KEY.public_key.fingerprint.hex()
    assert installed["after"] == {"recovery_key": fingerprint, "epoch": signed.epoch}


def test_a_bad_signature_is_refused(operator):
    signed = sign(anchors.request(operator))
    *_, last = signed.signatures
    for bad in (
        replace(signed, epoch=signed.epoch + 1),
        replace(signed, recovery_key=OTHER_KEY.public_key),
        replace(signed, signatures=signed.signatures | {last: b""}),
    ):
        assert_refused(operator, bad, "does not verify")
    with pytest.raises(Malformed, match="ml-dsa-87"):
        anchors.install(operator, replace(signed, recovery_key=current_key(SMALL)))


def test_only_the_keys_of_the_last_request_are_anchored(operator, settings):
    ordinary = AnchorRequest([current_key(suite) for suite in settings.QUATH_SUITES])
    assert_refused(operator, sign(ordinary), "not made to be anchored")
    earlier, request = anchors.request(operator), anchors.request(operator)
    assert_refused(operator, sign(earlier), "rotated since")
    foreign = [PrivateKey.generate(SMALL).public_key, *request.keys[1:]]
    assert_refused(operator, sign(AnchorRequest(foreign)), "not this server's")
    assert_refused(operator, sign(AnchorRequest(request.keys[1:])), "leaves out")
    server_keys.rotate(operator)
    assert_refused(operator, sign(request), "rotated since")


def test_an_epoch_must_be_larger_and_of_the_present(operator):
    assert_refused(operator, sign(anchors.request(operator), ahead=-7200), "before its request")
    first = anchor(operator)
    assert_refused(operator, first, "not larger")
    request = replace(anchors.request(operator), epoch=0)
    for epoch in (first.epoch, first.epoch - 1):
        assert_refused(operator, recovery_key.anchor(KEY, request, epoch), "not larger")
    assert_refused(operator, sign(request, ahead=7200), "in the future")
    anchors.install(operator, recovery_key.anchor(KEY, request, first.epoch + 1))


def test_another_recovery_key_takes_a_flag(api, operator, tmp_path):
    anchor(operator)
    file = tmp_path / "anchor.json"
    document = sign(anchors.request(operator), OTHER_KEY).document()
    file.write_text(json.dumps(document, indent=2), "utf-16")
    with pytest.raises(CommandError, match=KEY.public_key.fingerprint.hex()):
        call_command("install_anchor", file)
    call_command("install_anchor", file, "--replace-recovery-key")
    known, _ = judge_recovery(offered(api, SMALL), SMALL, current_key(SMALL).fingerprint, None)
    assert known.fingerprint == OTHER_KEY.public_key.fingerprint
    assert_refused(operator, sign(anchors.request(operator)), "another recovery key")


def test_a_rotation_during_the_checks_stops_the_anchor(operator, monkeypatch):
    signed = sign(anchors.request(operator))
    monkeypatch.setattr(anchors, "_require_timely", lambda *_: server_keys.rotate(operator))
    with pytest.raises(OperationError, match="just rotated"):
        anchors.install(operator, signed)
    assert not Anchor.objects.exists()


def test_without_its_event_there_is_no_anchor(operator, break_audit_trail):
    signed = sign(anchors.request(operator))
    with break_audit_trail(), pytest.raises(Error):
        anchors.install(operator, signed)
    anchors.install(operator, signed)


def test_a_registrar_may_not(operator, person):
    registrar = administrator_actor(person("registrar"), operator.origin)
    with pytest.raises(NotAllowed):
        anchors.request(registrar)
    with pytest.raises(NotAllowed):
        anchors.install(registrar, sign(anchors.request(operator)))


def test_the_estimate_counts_only_devices_that_had_to_ask(api, operator, signer, register):
    def contact(credential):
        RawDevice(api, credential).cycle()

    def reach():
        return tuple(anchoring.reach(in_force.newest()))

    asleep, awake, reissued = register(), register(), register()
    contact(asleep)
    assert not anchoring.is_awaited()
    anchor(operator)
    assert reach() == (3, 0, 0, False)
    contact(awake), contact(reissued)
    assert reach() == (3, 2, 2, False)
    credential = enrolment.reenroll(operator, signer, Client.objects.get(id=reissued.client_id), "")
    assert reach() == (3, 1, 1, False)
    request = anchors.request(operator)
    assert anchoring.is_awaited()
    anchors.install(operator, sign(request))
    assert not anchoring.is_awaited()
    assert reach() == (3, 1, 0, False)
    anchor(operator, OTHER_KEY, replace_recovery_key=True)
    contact(credential), contact(register())
    assert reach() == (4, 1, 1, True)
