"""From an empty installation to a checked token, with nothing stood in for."""

import base64
import io
import os
import re
import sqlite3
import subprocess
import sys
from contextlib import closing

import psycopg
import zxingcpp
from PIL import Image
from playwright.sync_api import expect

from protocol.credentials import Credential
from protocol.device.keyfile import FILE_NAME, KeyFile
from protocol.tokens import Token
from tests.rules.secrets_search import found_in
from tests.support.environment import ROOT
from tests.support.people import PASSWORD, sign_up_first_owner
from tests.support.server import installation


def quath_device(home, *arguments):
    command = [sys.executable, "-m", "protocol.device.device_cli", *arguments]
    environment = {**os.environ, "QUATH_DEVICE_HOME": str(home)}
    result = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


def private_key_in(home):
    return KeyFile.read(home / FILE_NAME).enrolments[0].key.secret


def every_value(server):
    """Of every table, so that nothing hides behind the database's own encoding or compression."""
    if url := server.environment.get("DATABASE_URL"):
        database = psycopg.connect(url)
        tables = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
    else:
        database = sqlite3.connect(server.home / "quath.sqlite3")
        tables = "SELECT name FROM sqlite_master WHERE type = 'table'"
    with closing(database):
        return b"\n".join(
            value if isinstance(value, bytes) else str(value).encode()
            for (table,) in database.execute(tables).fetchall()
            for row in database.execute(f'SELECT * FROM "{table}"')
            for value in row
        )


def test_register_scan_enrol_stamp_and_check(page, tmp_path):
    home = tmp_path / "device"
    with installation(tmp_path / "server", QUATH_LOG_LEVEL="debug") as server:
        sign_up_first_owner(page, server.start())
        page.get_by_role("link", name="Register the first device").click()
        page.get_by_label("Name", exact=True).fill("Infusion pump 7")
        page.get_by_label("Serial").fill("000417")
        page.get_by_role("button", name="Register device").click()

        text = page.locator("#credential").text_content()
        for scheme, width in (("light", 1280), ("dark", 375), ("dark", 1280)):
            page.emulate_media(color_scheme=scheme)
            page.set_viewport_size({"width": width, "height": 720})
            screenshot = Image.open(io.BytesIO(page.screenshot()))
            [scanned] = [code.text for code in zxingcpp.read_barcodes(screenshot)]
            assert scanned == text
        with page.expect_download() as download:
            page.get_by_role("link", name="Download the file").click()
        assert download.value.path().read_text() == f"{text}\n"

        quath_device(home, "enroll", scanned)
        expect(page.get_by_text("Infusion pump 7 is online")).to_be_visible(timeout=60_000)
        expect(page.locator("#credential")).to_have_count(0)
        token, credential = quath_device(home, "token"), Credential.from_text(scanned)
        answer = server.introspect(token)
        assert (answer["active"], answer["sub"]) == (True, str(credential.client_id))

        page.reload()
        assert "already registered" in page.inner_text("main")
        assert not re.search(r"quath:[\w-]{20}", page.content())

        files = [path for path in server.folder.rglob("*") if path.is_file()]
        stored = every_value(server) + b"".join(map(read_if_there, files))
        server.stop()
        stored += server.log.read_bytes()

    final = Token.from_text(token)
    # The search does find what is there.
    assert found_in(stored, credential.private_key.public_key.raw)
    assert found_in(base64.b64encode(b"x" + final.payload), final.payload)
    secrets = {
        "token": bytes(final),
        "token as text": token.encode(),
        "shared secret": final.payload,
        "credential": scanned.encode(),
        "delivered key": credential.private_key.secret,
        "cycled key": private_key_in(home),
        "service secret": server.service[1].encode(),
        "password": PASSWORD.encode(),
    }
    assert [name for name, secret in secrets.items() if found_in(stored, secret)] == []


def read_if_there(path):
    """The broker's files come and go."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""
