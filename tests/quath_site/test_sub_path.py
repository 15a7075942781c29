"""Every kind of user under a sub-path, through the real nginx with the manual's own settings."""

import json
import re
import ssl
import threading
from urllib.parse import urlsplit

import httpx
import pytest
from django.urls import set_script_prefix
from playwright.sync_api import expect

from protocol.administrator import cli as administrator
from protocol.credentials import Credential
from protocol.device import Device
from protocol.service.introspection import Introspector
from registry.notices import outbox
from tests.deploy.proxies import nginx_command, running
from tests.support.environment import ROOT, free_port
from tests.support.loopback import self_signed
from tests.support.people import PASSWORD, sign_up_first_owner
from tests.support.server import installation

pytestmark = pytest.mark.once


def test_links_have_the_path_once_in_any_thread(settings):
    settings.QUATH_URL, links = "https://intranet.example.org/quath", []

    def link(prefix):
        set_script_prefix(prefix)
        links.append(outbox.device_url("0b9c6a52-7f0e-4d0b-9a51-3f6d2c1e8a77"))

    for prefix in ("/", "/quath"):
        (thread := threading.Thread(target=link, args=[prefix])).start()
        thread.join()
    assert links[0] == links[1]
    assert links[0].startswith("https://intranet.example.org/quath/admin/")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("sub-path"), free_port()
    url = f"https://127.0.0.1:{port}/Apps/quath"
    settings = {"QUATH_URL": url, "QUATH_TRUSTED_PROXIES": "127.0.0.1"}
    with installation(folder, DATABASE_URL="", **settings) as server:
        server.start("web").url = url
        server.certificate, server.key = self_signed(folder)
        yield server


@pytest.fixture(params=["", "/"], ids=["path kept", "path stripped"])
def server(request, site, tmp_path, monkeypatch):
    manual, port = (ROOT / "docs/operations.md").read_text(), urlsplit(site.url).port
    (locations,) = re.findall(r"```nginx\n(location /quath/.*?)```", manual, re.DOTALL)
    locations = locations.replace(":8000;", f":8000{request.param};", 1)
    locations = locations.replace("/quath", "/Apps/quath").replace("127.0.0.1:8000", site.bind)
    block = (
        f"server {{ listen 127.0.0.1:{port} ssl; ssl_certificate {site.certificate}; "
        f"ssl_certificate_key {site.key}; location / {{ return 418; }}\n{locations} }}"
    )
    monkeypatch.setenv("SSL_CERT_FILE", str(site.certificate))
    with running(nginx_command(tmp_path, block), tmp_path, port):
        yield site


def test_a_person_in_a_browser(server, browser, tmp_path):
    with browser.new_context(ignore_https_errors=True) as context:
        context.set_default_timeout(60_000)
        page, answers = context.new_page(), []
        context.on("response", lambda answer: answers.append((answer.status, answer.url)))
        sign_up_first_owner(page, server)
        page.goto(server.url)
        assert page.url == f"{server.url}/admin/"

        page.goto(f"{server.url}/admin/registry/client/")
        page.get_by_role("link", name=re.compile("^Register")).first.click()
        page.get_by_label("Name", exact=True).fill(tmp_path.name)
        page.get_by_role("button", name="Register device").click()
        credential = page.locator("#credential").text_content()
        assert Credential.from_text(credential).server_url == server.url
        Device(tmp_path / "device").enroll(credential)
        expect(page.get_by_text(f"{tmp_path.name} is online")).to_be_visible(timeout=60_000)

        links = page.eval_on_selector_all(
            "a[href], form[action]", "all => all.map(a => a.href || a.action)"
        )
        assert all(link.startswith((server.url, "data:", "blob:")) for link in links)
        for link in set(page.eval_on_selector_all("nav a", "all => all.map(a => a.href)")):
            page.goto(link)
        assert {cookie["path"] for cookie in context.cookies()} == {"/Apps/quath/"}

        context.clear_cookies()
        page.goto(f"{server.url}/admin/people/")
        page.get_by_label("Name").fill("owner")
        page.get_by_label("Password").fill(PASSWORD)
        page.get_by_role("button", name="Sign in").click()
        page.wait_for_url(f"{server.url}/admin/people/")
    assert any("/static/" in url for _, url in answers)
    assert [one for one in answers if one[0] >= 400 or not one[1].startswith(server.url)] == []


def test_programs(server, tmp_path, monkeypatch, capsys):
    def quath_admin(*arguments):
        assert administrator.main(list(arguments)) == 0
        return json.loads(capsys.readouterr().out)

    monkeypatch.setenv("QUATH_ADMIN_HOME", str(tmp_path / "admin"))
    file = quath_admin("keygen")["public_key_file"]
    own_id = server.quath("add_administrator", tmp_path.name, "--public-key", file)["id"]
    made = quath_admin("register", "--server", server.url, "--admin-id", own_id)
    (device := Device(tmp_path / "device")).enroll(made["credential"])
    assert Introspector(server.url, *server.service).check(device.token())

    with httpx.Client(verify=ssl.create_default_context(cafile=server.certificate)) as http:
        link = server.quath("invite", tmp_path.name + "s", "--role", "owner")["link"]
        assert str(http.get(link, follow_redirects=True).url) == f"{server.url}/admin/welcome/"
        known = server.url.replace("/Apps", "/.well-known/oauth-authorization-server/Apps")
        assert http.get(known).json()["introspection_endpoint"] == f"{server.url}/api/v1/introspect"
        plain = http.get(f"http://{server.bind}/Apps/quath/admin/")
        assert plain.headers["Location"] == f"{server.url}/admin/?sent-to-https"
