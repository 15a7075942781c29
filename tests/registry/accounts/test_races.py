"""Requests that arrive together, each on a connection of its own."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from django.db import connection

from registry.accounts import codes, first_run, lockout, passwords
from registry.errors import OperationError
from registry.events.actors import administrator_actor
from registry.events.origins import new_origin
from registry.models import Administrator
from registry.operations import administrators, invitations, sign_in
from tests.support.people import PASSWORD, add_authenticator, code_for, token_of

pytestmark = [
    pytest.mark.django_db(transaction=True),
    pytest.mark.usefixtures("installed", "cheap_passwords"),
]


def successes(*calls):
    start = threading.Barrier(len(calls))

    def run(call):
        try:
            connection.ensure_connection()
            start.wait(60)
            call()
        except OperationError:
            return False
        finally:
            connection.close()
        return True

    with ThreadPoolExecutor(len(calls)) as pool:
        return sum(pool.map(run, calls))


def test_there_is_one_first_owner():
    tokens = [token_of(first_run.setup_link()) for _ in range(3)] * 2
    calls = [
        partial(invitations.accept, new_origin(), token, PASSWORD, f"owner-{number}")
        for number, token in enumerate(tokens)
    ]
    assert successes(*calls) == Administrator.objects.count() == 1


def test_owners_cannot_all_leave_at_once(person):
    calls = []
    for number in range(6):
        owner = person()
        leave = partial(administrators.set_role, role="auditor")
        actor = administrator_actor(owner, new_origin())
        calls.append(partial(leave if number % 2 else administrators.disable, actor, owner))
    assert successes(*calls) == 5
    assert Administrator.objects.filter(role="owner", is_active=True).count() == 1


def test_two_owners_cannot_reset_each_other(person):
    pair = person(), person()
    calls = [
        partial(administrators.reset, administrator_actor(one, new_origin()), other)
        for one, other in (pair, pair[::-1])
    ]
    assert successes(*calls) == 1


def test_a_code_lets_in_one_of_those_who_send_it(person):
    owner, secret, recovery = add_authenticator(person())
    for code in (code_for(secret, steps_ahead=1), recovery[0]):
        assert successes(*[partial(codes_or_refusal, owner, code)] * 4) == 1


def codes_or_refusal(owner, code):
    if not codes.spend(owner, code):
        raise OperationError("spent")


def test_guesses_sent_together_get_no_more_tries(person, monkeypatch):
    owner, checked = person(), []
    monkeypatch.setattr(passwords, "matches", lambda who, _: who and checked.append(who))
    guess = partial(sign_in.check_password, new_origin("192.0.2.1"), owner.name, "guess")
    assert successes(*[guess] * 12) == 0
    assert len(checked) == lockout.TRIES
