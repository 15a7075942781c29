"""Signed-in people for tests of the console."""

import hmac
import os
import re
import time
from itertools import count
from weakref import WeakSet

import pytest

from tests.support.environment import wait_for

PASSWORD = "seven pumps on ward nine"
LINK = re.compile(r"https?://\S+/welcome/\?token=\w+")

_have_an_owner = WeakSet()


def token_of(link):
    return link.partition("?token=")[2]


def code_for(secret, steps_ahead=0):
    """What an authenticator app shows. Written from RFC 6238, so as not to share our code."""
    step = int(time.time()) // 30 + steps_ahead
    mac = hmac.digest(secret, step.to_bytes(8), "sha1")
    return f"{int.from_bytes(mac[mac[-1] % 16 :][:4]) % 2**31 % 10**6:06}"


def add_authenticator(administrator):
    """The changed person, their secret and their recovery codes. The present code is spent."""
    from registry.events.actors import administrator_actor
    from registry.events.origins import new_origin
    from registry.operations import own_account

    secret, actor = os.urandom(20), administrator_actor(administrator, new_origin())
    changed, recovery = own_account.set_authenticator(
        actor, administrator.signer, secret, code_for(secret)
    )
    return changed, secret, recovery


@pytest.fixture
def cheap_passwords(settings, monkeypatch):
    from registry.accounts import signing

    settings.PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
    monkeypatch.setattr(signing, "COST", signing.Cost(1, 8, 1))


@pytest.fixture
def person(operator, cheap_passwords):
    """Makes an `Administrator` whose password is PASSWORD, with their `signer`.

    An Owner comes first in any installation, so `first-owner` is made too if need be.
    """
    from registry.accounts import first_run
    from registry.operations import invitations

    numbers = count(1)

    def person(role="owner", name=None):
        if role != "owner" and first_run.is_needed():
            person("owner", "first-owner")
        link = invitations.invite(operator, name or f"{role}-{next(numbers)}", role)
        administrator, signer = invitations.accept(operator.origin, token_of(link), PASSWORD)
        administrator.signer = signer
        return administrator

    return person


@pytest.fixture
def signed_in(person):
    """A test client with `administrator` and `password`. If `unlocked`, signing asks for none."""
    from django.test import Client

    from registry.console.signing import remember

    def signed_in(role="owner", name=None, unlocked=False):
        client = Client()
        client.administrator, client.password = person(role, name), PASSWORD
        client.force_login(client.administrator)
        if unlocked:
            request = type("Request", (), {"session": client.session})
            remember(request, client.administrator.signer)
            request.session.save()
        return client

    return signed_in


def sign_in(page, server, name="owner", password=PASSWORD):
    page.goto(f"{server.url}/admin/login/")
    page.get_by_label("Name").fill(name)
    page.get_by_label("Password").fill(password)
    with page.expect_navigation():
        page.get_by_role("button", name="Sign in").click()


def choose_password(page, password=PASSWORD):
    page.locator("[name=password]").fill(password)
    page.locator("[name=again]").fill(password)
    page.get_by_role("button", name="Save and sign in").click()
    page.wait_for_url(lambda url: "/welcome/" not in url)


def sign_up_first_owner(page, server, name="owner"):
    """Leaves the page signed in, with its key unlocked. A shared server's Owner is made once."""
    if server in _have_an_owner:
        sign_in(page, server, name)
    else:
        page.goto(wait_for(lambda: LINK.findall(server.log.read_text()), "the link")[-1])
        page.get_by_label("Name").fill(name)
        choose_password(page)
        _have_an_owner.add(server)
    return PASSWORD
