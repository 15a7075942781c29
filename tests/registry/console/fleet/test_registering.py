import base64
import io
import re

import pytest
import zxingcpp
from django.contrib.sessions.models import Session
from PIL import Image

from protocol.credentials import Credential
from registry.models import Client, Event
from registry.operations import devices
from tests.rules.secrets_search import found_in
from tests.support.addresses import address_of
from tests.support.messages import RawDevice
from tests.support.pages import Page, submit

URL = "/admin/register/"
PUMP = {"name": "Pump 1", "serial": "000417", "group": "default", "suite": "ml-dsa-44"}


def credential_in(response):
    return Credential.from_text(re.search(r"quath:[\w-]+", Page(response).text)[0])


def decoded(data_url):
    return base64.b64decode(data_url.partition(",")[2])


def test_text_code_file_and_command_are_one_working_credential(registrar, api, introspect):
    response = submit(registrar, URL, **PUMP)
    page, credential = Page(response), credential_in(response)
    text = credential.to_text()
    [image] = [one["src"] for one in page.all("img") if one.get("class") == "qr"]
    [file] = [one["href"] for one in page.all("a") if "download" in one]

    assert zxingcpp.read_barcode(Image.open(io.BytesIO(decoded(image)))).text == text
    assert decoded(file).decode() == f"{text}\n"
    assert f"quath-device enroll {text}" in page.text
    assert "no-store" in response["Cache-Control"]
    device = Client.objects.get()
    assert (device.serial, device.registered_by) == ("000417", registrar.administrator)
    assert introspect(RawDevice(api, credential).cycle().token())["sub"] == str(device.id)


def test_the_key_is_in_no_session_or_cookie(registrar):
    secret = credential_in(submit(registrar, URL, **PUMP)).private_key.secret
    kept = repr([dict(registrar.session), list(Session.objects.values()), registrar.cookies])
    assert not found_in(kept.encode(), secret)


def test_a_reload_registers_nothing_and_shows_no_key(registrar):
    fields = Page(registrar.get(URL)).hidden | PUMP | {"serial": ""}
    registrar.post(URL, fields)
    again = Page(registrar.post(URL, fields, follow=True))
    assert Client.objects.count() == Event.objects.filter(action="client.register").count() == 1
    assert "already registered Pump 1" in again.text
    assert "quath:" not in again.text


@pytest.mark.parametrize("ticket", ["", "0" * 32 + ":forged"])
@pytest.mark.once
def test_nobody_chooses_the_id_and_nothing_typed_is_lost(registrar, ticket):
    response = registrar.post(URL, PUMP | {"ticket": ticket})
    assert "out of date" in Page(response).text
    assert 'value="000417"' in response.text
    assert not Client.objects.exists()
    assert credential_in(registrar.post(URL, PUMP | Page(response).hidden))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": " "}, "required"),
        ({"name": "a\u202eb"}, "control character"),
        ({"name": "a\0b"}, "Null characters"),
        ({"group": "a\0b"}, "Null characters"),
        ({"location": "x" * 201}, "at most 200"),
        ({"serial": "taken"}, "already has the serial"),
        ({"group": "nowhere"}, "valid choice"),
        ({"suite": "slh-dsa-128s"}, "valid choice"),
    ],
)
def test_bad_input_is_named_and_the_same_form_then_works(registrar, register, change, words):
    register(serial="taken")
    response = submit(registrar, URL, **PUMP | change)
    assert words in Page(response).text
    assert Client.objects.count() == 1
    assert credential_in(registrar.post(URL, Page(response).hidden | PUMP))


@pytest.mark.once
def test_a_locked_key_needs_the_password(signed_in):
    client = signed_in("registrar")
    assert submit(client, URL, **PUMP, password="not the password").context["form"].errors
    assert not Client.objects.exists()
    assert credential_in(submit(client, URL, **PUMP, password=client.password))


def test_the_page_follows_its_own_credential(registrar, api, operator):
    response = submit(registrar, URL, **PUMP)
    credential = credential_in(response)
    [url] = [one["data-progress"] for one in Page(response).all("div") if "data-progress" in one]

    def news():
        answer = registrar.get(url).json()
        return answer["tone"], answer["spent"]

    assert news() == ("info", False)
    devices.suspend(operator, credential.client_id, "")
    assert news() == ("warning", False)
    devices.resume(operator, credential.client_id, "")
    RawDevice(api, credential).cycle()
    assert news() == ("success", True)
    reenrol = address_of("console:device_action", args=[credential.client_id, "reenrol"])
    RawDevice(api, credential_in(submit(registrar, reenrol, reason="Reset"))).cycle()
    assert news() == ("warning", True)


def test_reloading_a_reenrolment_leaves_its_credential_working(registrar, online, api, introspect):
    device = online()
    token, url = device.token(), address_of("console:device_action", args=[device.id, "reenrol"])
    fields = Page(registrar.get(url)).hidden | {"reason": "Board replaced", "suite": "ml-dsa-65"}
    credential = credential_in(registrar.post(url, fields))

    assert "nothing was changed" in Page(registrar.post(url, fields, follow=True)).text
    assert introspect(token) == {"active": False}
    assert credential.private_key.suite.name == "ml-dsa-65"
    assert introspect(RawDevice(api, credential).cycle().token())["sub"] == str(device.id)


@pytest.mark.parametrize("page", ["add", "{}/change", "{}/delete", "{}/history", ""])
@pytest.mark.once
def test_the_stock_pages_write_nothing(signed_in, register, page):
    pk, before = register().client_id, list(Client.objects.values())
    fields = PUMP | {"post": "yes", "action": "delete_selected", "_selected_action": pk, "_save": 1}
    url = f"/admin/registry/client/{page.format(pk)}/".replace("//", "/")
    response = signed_in("owner", unlocked=True).post(url, fields, follow=True)
    assert response.status_code == (404 if "history" in page else 200)
    assert list(Client.objects.values()) == before
