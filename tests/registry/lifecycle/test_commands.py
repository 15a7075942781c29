import json
import os
from uuid import uuid4

import pytest
from django.core.management import CommandError

from protocol.refusals import Refused
from protocol.server.records import DAY
from registry.models import Client, Event, Group, Permission, Token
from registry.operations import policy
from tests.support.messages import stored_state


@pytest.mark.parametrize(
    "pair",
    [
        "colour=red",
        "key_lifetime",
        "key_lifetime=",
        "key_lifetime=90",
        "key_lifetime=0s",
        "key_lifetime=-1d",
        "key_lifetime=3M",
        "key_lifetime=never",
        "key_lifetime=999999999999d",
        "first_cycle=maybe",
        "stamps_per_minute=0",
        "stamps_per_minute=99999999999",
        "token_lifetime=6m",
    ],
)
def test_a_bad_key_or_value_changes_nothing(quath, pair):
    before = list(Group.objects.values()), stored_state()
    for group in ("default", "new"):
        with pytest.raises(CommandError, match=pair.partition("=")[0]):
            quath("set_policy", "--group", group, "token_lifetime=5m", pair)
    assert (list(Group.objects.values()), stored_state()) == before


def test_a_new_group_is_made_and_the_output_says_so(quath):
    command = ("set_policy", "--group", "ICU", "cycle_grace=0s", "claim_window=never")
    assert [quath(*command)["group_created"] for _ in range(2)] == [True, False]
    group = Group.objects.get(name="ICU")
    assert (group.cycle_grace, group.claim_window, group.key_lifetime) == (0, None, 90 * DAY)
    details = json.loads(Event.objects.get(action="group.set_policy").details)
    assert details["before"] == {"cycle_grace": "365d", "claim_window": "30d"}
    assert policy.proposed(Group(), policy.parse(policy.texts_of(group))).cycle_grace == 0


def test_a_shorter_lifetime_is_counted_first_and_applies_to_old_keys(clock, raw_device, quath):
    clock.shift(40 * DAY)
    preview = quath("set_policy", "key_lifetime=30d", "cycle_grace=1d", "--dry-run")
    assert (preview["expired_at_once"], preview["lapsed_at_once"]) == (1, 1)
    assert raw_device.token()
    saved = quath("set_policy", "key_lifetime=30d")
    assert (saved["expired_at_once"], saved["lapsed_at_once"]) == (1, 0)
    with pytest.raises(Refused, match="CYCLE_REQUIRED"):
        raw_device.token()
    assert quath("set_policy", "key_lifetime=20d")["expired_at_once"] == 0


def test_codes_are_granted_and_withdrawn(quath, enrol, introspect):
    assert quath("add_permission", "icu", "--scope", "a", "--group", "ICU")["group_created"]
    quath("add_permission", "basic", "--scope", "b", "--scope", "c")
    device = enrol()
    with pytest.raises(Refused, match="PERMISSION_DENIED"):
        device.token("icu")
    quath("add_permission", "icu", "--scope", "a", "--device", device.id)
    assert introspect(device.token("icu"))["scope"] == "a"
    assert introspect(token := device.token("basic"))["scope"] == "b c"
    assert quath("withdraw_permission", "basic")["changed"]
    assert not introspect(token).get("scope")


@pytest.mark.parametrize("arguments", [["--scope", "a b"], [], ["--scope", "a", "--group", " "]])
def test_a_bad_permission_leaves_nothing(quath, arguments):
    with pytest.raises(CommandError):
        quath("add_permission", "code", "--group", "ICU", *arguments)
    assert (Permission.objects.count(), Group.objects.count()) == (0, 1)


def test_one_many_or_a_group(quath, register, tmp_path):
    quath("set_policy", "--group", "ICU")
    first, second, third = (register(group="ICU").client_id for _ in range(3))
    other = register().client_id
    assert quath("suspend_device", first, "--reason", "Lost") == {"devices": 1, "changed": 1}
    assert Event.objects.get(action="client.suspend").reason == "Lost"
    quath("deregister_device", third)
    assert quath("suspend_device", "--group", "ICU") == {"devices": 2, "changed": 1}
    assert Client.objects.get(state="active").id == other
    for encoding in ("utf-16", "utf-8-sig"):
        (tmp_path / "ids").write_text(f"{first}\r\n\r\n{str(second).upper()}\r\n{first}", encoding)
        assert quath("resume_device", "--ids-from", tmp_path / "ids")["devices"] == 2
    assert Client.objects.filter(state="active").count() == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["suspend_device"], "one way"),
        (["suspend_device", "{id}", "--group", "default"], "one way"),
        (["suspend_device", "{id}", str(uuid4())], "No device has the ID"),
        (["suspend_device", "{id}", "pump"], "not a device ID"),
        (["suspend_device", "--group", "defualt"], "no group named"),
        (["suspend_device", "--ids-from", "no such file"], "No such file"),
        (["suspend_device", "{id}", "--reason", "x" * 1001], "longer than"),
        (["suspend_device", "--ids-from", os.devnull], "no device ID"),
        (["deregister_device", "--group", "default"], "Add --yes"),
        (["order_cycle", "{id}", "--suite", "rsa"], "rsa"),
        (["order_cycle", "{id}", "--suite", "slh-dsa-128s"], "not enabled"),
        (["order_cycle", "{id}", "--suite", "ml-dsa-44"], "weaker"),
        (["revoke_tokens", "{id}", "--token", "7"], "no live token"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_command_changes_nothing(quath, register, arguments, cause):
    client_id, before = register(suite="ml-dsa-65").client_id, stored_state()
    with pytest.raises(CommandError, match=cause):
        quath(*(argument.format(id=client_id) for argument in arguments))
    assert stored_state() == before


def test_one_refusal_does_not_stop_the_rest_of_a_group(quath, register):
    register("Strong", "ml-dsa-87")
    register("Weak")
    with pytest.raises(CommandError, match=r"1 of 2 devices were refused, and 1 changed.*Strong"):
        quath("order_cycle", "--group", "default", "--suite", "ml-dsa-65")
    assert Client.objects.get(cycle_ordered=True).name == "Weak"


def test_revoking_one_token_or_all(quath, raw_device, introspect):
    tokens = [raw_device.token() for _ in range(2)]
    quath("revoke_tokens", raw_device.id, "--token", Token.objects.earliest("id").id)
    assert [introspect(token)["active"] for token in tokens] == [False, True]
    quath("revoke_tokens", raw_device.id)
    assert not introspect(tokens[1])["active"]
