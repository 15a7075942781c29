import os
from pathlib import Path

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.support.environment import wait_for
from tests.support.peers import webhook_receiver
from tests.support.people import sign_up_first_owner

pytestmark = pytest.mark.once


def inspect(page, name):
    """Set SCREENSHOTS to a folder to see the page in each of its four looks."""
    folder = os.environ.get("SCREENSHOTS")
    looks = [("dark", 390), ("light", 1280)]
    for scheme, width in [("light", 390), ("dark", 1280), *looks] if folder else looks:
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name
        if folder:
            page.screenshot(path=Path(folder, f"{name}-{scheme}-{width}.png"), full_page=True)
        if folder or width == 390:
            found = Axe().run(page).response["violations"]
            assert [one for one in found if one["impact"] in ("serious", "critical")] == [], name


def press(page, name, role="button"):
    with page.expect_navigation():
        page.get_by_role("main").get_by_role(role, name=name).first.click()


def test_an_owner_sets_up_a_ward(page, server):
    sign_up_first_owner(page, server)
    page.goto(f"{server.url}/admin/groups/add/")
    page.get_by_label("Name").fill("Theatre pumps")
    press(page, "Add group")
    press(page, "Change policy", "link")
    page.get_by_label("Key lifetime").fill("30d")
    press(page, "Review change")
    inspect(page, "review")
    press(page, "Review again")
    press(page, "Save policy")
    expect(page.get_by_role("row", name="Key lifetime")).to_contain_text("30 days")
    inspect(page, "group")

    page.goto(f"{server.url}/admin/permissions/add/")
    page.get_by_label("Code", exact=True).fill("theatre")
    page.get_by_label("Scopes").fill("readings:write alarms:read")
    page.get_by_label("Theatre pumps").check()
    inspect(page, "add-code")
    press(page, "Add code")
    inspect(page, "code")

    page.goto(f"{server.url}/admin/services/add/")
    page.get_by_label("Name").fill("Theatre readings")
    press(page, "Add service")
    press(page, "Done", "link")
    press(page, "Theatre readings", "link")
    press(page, "Replace secret", "link")
    page.get_by_label("Reason").fill("Yearly")
    press(page, "Replace secret")
    inspect(page, "service-secret")

    page.goto(f"{server.url}/admin/server-keys/")
    inspect(page, "server-keys")
    with webhook_receiver(status=503) as receiver:
        page.goto(f"{server.url}/admin/notices/add-webhook/")
        page.get_by_label("Name").fill("Service desk")
        page.get_by_label("URL").fill(receiver.url)
        inspect(page, "add-webhook")
        press(page, "Add webhook")
        press(page, "Done", "link")
        press(page, "Service desk", "link")
        press(page, "Send a test")
        wait_for(lambda: "It answered 503" in page.reload().text(), "the worker's try")
        inspect(page, "notices")
        press(page, "Remove", "link")
        page.get_by_label("Reason").fill("It was a trial")
        press(page, "Remove")
    for name in ("groups", "permissions", "services", "registry/key"):
        page.goto(f"{server.url}/admin/{name}/")
        inspect(page, name.removeprefix("registry/"))
