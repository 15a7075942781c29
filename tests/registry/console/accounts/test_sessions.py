"""What a session remembers, and what ends it."""

import base64
from datetime import timedelta

import pytest
import time_machine
from django.conf import settings
from django.contrib.sessions.models import Session
from django.test import Client
from django.utils import timezone

from registry.accounts import first_run, sessions
from registry.models import Event
from registry.operations import administrators, invitations
from tests.support.people import PASSWORD, token_of

ACCOUNT, WELCOME = "/admin/account/", "/admin/welcome/"
CLICK = {"Sec-Fetch-Mode": "navigate", "Sec-Fetch-User": "?1", "Accept": "text/html"}
COOKIE = settings.SESSION_COOKIE_NAME


@pytest.fixture
def clock():
    with time_machine.travel(timezone.now()) as clock:
        yield lambda minutes: clock.shift(timedelta(minutes=minutes))


def is_in(client, headers=CLICK):
    return client.get(ACCOUNT, headers=headers).status_code == 200


def asks_for_the_password(client):
    return "password" in client.get("/admin/people/invite/").context["form"].fields


def join(link, name="owner"):
    client = Client()
    client.get(WELCOME, {"token": token_of(link)})
    client.post(WELCOME, {"username": name, "password": PASSWORD, "again": PASSWORD})
    return client


@pytest.fixture
def owner(installed, cheap_passwords):
    return join(first_run.setup_link())


def test_the_key_is_remembered_for_15_minutes_from_the_password(clock, owner):
    clock(14)
    assert not asks_for_the_password(owner)
    clock(2)
    assert asks_for_the_password(owner)
    assert Session.objects.get().get_decoded()["kept"] == {}
    incomplete = owner.post("/admin/people/invite/", {"role": "auditor", "password": PASSWORD})
    assert list(incomplete.context["form"].fields) == ["name", "role"]
    assert not asks_for_the_password(owner)


def test_the_database_gives_neither_the_session_nor_the_key_in_it(owner):
    row, cookie = Session.objects.get(), owner.cookies[COOKIE].value
    seed = sessions.recall(sessions.SessionStore(cookie), "signing key")
    _, kept = row.get_decoded()["kept"]["signing key"]
    assert seed not in base64.b64decode(kept)
    assert cookie not in f"{row.session_key} {row.get_decoded()}"

    thief = Client()
    thief.cookies[COOKIE] = row.session_key
    assert not is_in(thief)
    forged = sessions.SessionStore()
    forged.update(row.get_decoded())
    forged.save()
    assert sessions.recall(forged, "signing key") is None


@pytest.mark.parametrize(
    "headers",
    [CLICK, {"Sec-Fetch-Mode": "navigate", "Accept": "text/html"}, {"Accept": "text/html"}],
    ids=["Chromium", "Safari", "plain HTTP"],
)
def test_clicks_keep_a_session_open_for_12_hours_at_most(clock, owner, headers):
    for _ in range(24):
        clock(29)
        assert is_in(owner, headers)
    clock(29)
    assert not is_in(owner)


@pytest.mark.parametrize(
    "headers",
    [
        pytest.param({"Sec-Fetch-Mode": "cors", "Accept": "text/html"}, id="fetch"),
        pytest.param({"Sec-Fetch-Mode": "navigate", "Cache-Control": "max-age=0"}, id="reload"),
        pytest.param({"Accept": "*/*"}, id="fetch over plain HTTP"),
    ],
)
def test_polling_does_not_keep_it_open(clock, owner, headers):
    for _ in range(2):
        clock(14)
        assert is_in(owner, headers)
    clock(3)
    assert not is_in(owner, headers)
    assert "signed out after 30 minutes" in owner.get(ACCOUNT, follow=True).text
    assert "without activity" in Event.objects.get(action="administrator.sign_out").reason


def test_a_form_sent_too_late_leads_back_to_its_page(clock, owner):
    clock(31)
    headers = {"Referer": "http://testserver/admin/people/"}
    answer = owner.post("/admin/people/invitations/1/cancel/", headers=headers)
    assert answer.url == "/admin/login/?next=/admin/people/"


def test_disabling_ends_sessions_for_good(owner, operator):
    registrar = join(invitations.invite(operator, "registrar", "registrar"))
    cookie, person = registrar.cookies[COOKIE].value, administrators.find("registrar")
    assert is_in(registrar)
    owner.post(f"/admin/people/{person.id}/disable/")
    assert not is_in(registrar)
    assert is_in(join(owner.post(f"/admin/people/{person.id}/enable/").context["link"]))
    registrar.cookies[COOKIE] = cookie
    assert not is_in(registrar)


def test_disabling_lists_the_devices_that_they_registered(owner, register):
    register("<b>Pump</b>")
    factory = administrators.find("factory")
    answer = owner.post(f"/admin/people/{factory.id}/disable/", follow=True)
    assert "&lt;b&gt;Pump&lt;/b&gt;" in answer.text


def test_a_password_change_ends_only_the_other_sessions(owner):
    other = Client()
    other.post("/admin/login/", {"username": "owner", "password": PASSWORD})
    change = {"new": "a new long phrase", "again": "a new long phrase"}
    assert "Enter your password" in owner.post(f"{ACCOUNT}password/", change).text
    assert is_in(other)
    owner.post(f"{ACCOUNT}password/", change | {"password": PASSWORD})
    assert (is_in(owner), is_in(other)) == (True, False)
    assert not asks_for_the_password(owner)


def test_a_link_is_never_logged_stored_or_left_in_the_address_bar(installed, caplog):
    for logger in (None, "django.request"):
        caplog.set_level("DEBUG", logger)
    token = token_of(first_run.setup_link())
    client = Client(enforce_csrf_checks=True)
    assert client.get(f"{WELCOME}?token={token}").url == WELCOME
    assert token not in client.get(WELCOME).text
    assert token not in str(Session.objects.get().get_decoded())
    assert client.post(f"{WELCOME}?token={token}").status_code == 403
    referer = {"Referer": f"https://other-name.example{WELCOME}?token={token}"}
    assert client.post(WELCOME, secure=True, headers=referer).status_code == 403
    assert client.get(f"{WELCOME}%3Ftoken={token}").status_code == 404
    assert client.get(f"{WELCOME}?token={token}0", follow=True).status_code == 404
    assert [record.name for record in caplog.records].count("django.security.csrf") == 2
    assert caplog.text.count("[link]") == 2
    assert token[-20:] not in caplog.text


def test_a_stranger_leaves_no_session_behind(installed, client):
    for url in ("/admin/", "/admin/login/", "/admin/login/code/", f"{WELCOME}?token=guess"):
        client.get(url, follow=True)
    client.post("/admin/logout/")
    assert not Session.objects.exists()
