from unittest import mock

import pytest
from django.test import Client

from registry.accounts import first_run


def assert_is_ours(response, status, words):
    assert response.status_code == status
    assert words in response.text
    assert "/static/quath/" in response.text
    assert "frame-ancestors 'none'" in response["Content-Security-Policy"]


def test_a_refusal_names_what_the_role_lacks(signed_in):
    assert_is_ours(signed_in("registrar").get("/admin/people/"), 403, "may not view people")


@pytest.mark.parametrize("address", ["/admin/password_change/", "/admin/auth/group/", "/<b>"])
def test_no_such_page(signed_in, address):
    assert_is_ours(signed_in().get(address), 404, "no such page")


def test_a_crash_shows_nothing_of_itself(installed):
    with mock.patch.object(first_run, "is_needed", side_effect=RuntimeError("the cause")):
        response = Client(raise_request_exception=False).get("/admin/login/")
    assert_is_ours(response, 500, "went wrong")
    assert "RuntimeError" not in response.text


def test_a_form_from_another_address_points_to_the_setting(installed):
    client = Client(enforce_csrf_checks=True, headers={"Origin": "https://other.example"})
    assert_is_ours(client.post("/admin/login/"), 403, "QUATH_URL")
