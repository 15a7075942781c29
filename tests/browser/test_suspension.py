import pytest
from axe_playwright_python.sync_playwright import Axe

from protocol.device import Device
from protocol.refusals import Refused
from tests.support.people import sign_up_first_owner

pytestmark = pytest.mark.once


def check(page):
    """No serious axe-core finding, and no page wider than its window."""
    page.wait_for_load_state()
    violations = Axe().run(page).response["violations"]
    serious = [one for one in violations if one["impact"] in ("serious", "critical")]
    assert [(one["id"], one["nodes"][0]["html"]) for one in serious] == []
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_suspend_from_the_device_page_and_resume_from_the_list_on_a_phone(page, server, tmp_path):
    hosts = set()
    page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
    credential, device = server.register(), Device(tmp_path)
    device.enroll(credential.to_text())
    token = device.token()
    sign_up_first_owner(page, server)
    check(page)

    page.get_by_label("Find a device").fill(str(credential.client_id))
    page.keyboard.press("Enter")
    page.get_by_role("link", name=f"Device {credential.client_id.hex[:8]}").click()
    page.get_by_role("link", name="Suspend").click()
    check(page)
    page.get_by_label("Reason").fill("Failed its flow test")
    page.get_by_role("button", name="Suspend").click()
    page.get_by_text("Reason: Failed its flow test").wait_for()
    check(page)
    assert server.introspect(token) == {"active": False}
    device.discard(token)
    with pytest.raises(Refused, match="SUSPENDED"):
        device.token()

    page.emulate_media(color_scheme="dark")
    page.set_viewport_size({"width": 360, "height": 740})
    page.get_by_role("button", name="Menu").click()
    page.get_by_label("Main").get_by_role("link", name="Devices").click()
    page.get_by_label("Search").fill(credential.client_id.hex)
    page.get_by_role("button", name="Search").click()
    page.wait_for_url("**/?q=*")
    check(page)
    page.get_by_label("Select all objects on this page").check()
    page.get_by_label("Action on the selected devices").select_option("Resume")
    page.get_by_role("button", name="Continue").click()
    page.get_by_label("Reason").fill("Repaired")
    check(page)
    page.get_by_role("button", name="Resume").click()
    page.get_by_text("1 device: resumed").wait_for()
    assert server.introspect(device.token())["active"]
    assert hosts == {server.bind}
