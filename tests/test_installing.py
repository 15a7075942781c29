"""The main job, from the wheel in an empty environment. A git URL must give that same wheel."""

import json
import re
import shutil
import subprocess
import sys
import venv
import zipfile

import httpx
import pytest

from tests.support.environment import ROOT, program, wait_for
from tests.support.processes import wait_for_jobs
from tests.support.server import installation

pytestmark = pytest.mark.once
SOURCES = ("protocol", "registry", "quath_site", "templates")


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    if result.returncode and "connection broken by" in result.stderr:
        pytest.skip("the package index cannot be reached")
    assert result.returncode == 0, result.stderr
    return result.stdout.strip()


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    """A copy of the working tree, so that uncommitted changes are tested too."""
    folder = tmp_path_factory.mktemp("sources")
    for name in SOURCES:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ROOT.iterdir():
        if file.is_file() and file.name != ".git":
            shutil.copy(file, folder)
    return folder


def built(origin, folder):
    options = "--no-deps", "--wheel-dir", folder
    run(sys.executable, "-m", "pip", "wheel", *options, origin)
    (file,) = folder.iterdir()
    return file


@pytest.fixture(scope="module")
def wheel(sources, tmp_path_factory):
    return built(sources, tmp_path_factory.mktemp("wheel"))


def test_a_git_url_gives_the_same_files(wheel, sources, tmp_path):
    def contents(file):
        with zipfile.ZipFile(file) as archive:
            return {entry.filename: entry.CRC for entry in archive.infolist()}

    author = ("-c", "user.name=test", "-c", "user.email=test@example.org")
    for arguments in (("init",), ("add", "."), (*author, "commit", "--no-gpg-sign", "-m", "All")):
        run(program("git"), *arguments, cwd=sources)
    assert contents(built(f"git+{sources.as_uri()}", tmp_path)) == contents(wheel)


def test_the_main_job(wheel, tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    programs = tmp_path / "env" / "bin"
    pip = sys.executable, "-m", "pip", "--python", programs / "python"
    run(*pip, "install", "--no-compile", wheel)
    homes = {f"QUATH_{who}_HOME": str(tmp_path / who.lower()) for who in ("ADMIN", "DEVICE")}
    # Bytecode is then compiled once, and only for the modules that are used.
    python = {"PYTHONPATH": "", "PYTHONDONTWRITEBYTECODE": ""}

    with installation(tmp_path, DATABASE_URL="", **homes, **python) as server:
        (elsewhere := tmp_path / "elsewhere").mkdir()
        options = {"cwd": elsewhere, "env": server.environment}

        def call(name, *arguments):
            return run(programs / name, *arguments, **options)

        with server.log.open("w") as log:
            command = [programs / "quath", "serve", "--bind", server.bind]
            server.process = subprocess.Popen(command, stdout=log, stderr=log, **options)
        wait_for(server.is_healthy, "the server to start")

        (link,) = re.findall(r"http\S+token=\S+", server.log.read_text())
        page = httpx.get(link, follow_redirects=True).raise_for_status()
        assets = re.findall(r'"(/static/[^"]+)"', page.text)
        assert {httpx.get(server.url + asset).status_code for asset in assets} == {200}

        public_key = json.loads(call("quath-admin", "keygen"))["public_key_file"]
        key = "--suite", "ml-dsa-87", "--public-key", public_key
        administrator = json.loads(call("quath", "add_administrator", "factory", *key))["id"]
        signer = "--server", server.url, "--admin-id", administrator
        device = json.loads(call("quath-admin", "register", *signer))
        call("quath-device", "enroll", device["credential"])
        service = json.loads(call("quath", "add_service", "readings"))
        verdict = httpx.post(
            f"{server.url}/api/v1/introspect",
            data={"token": call("quath-device", "token")},
            auth=(service["client_id"], service["client_secret"]),
        ).json()
        assert (verdict["active"], verdict["sub"]) == (True, device["id"])
        wait_for_jobs(server, ["sealing"])
        assert list(elsewhere.iterdir()) == [], "all state belongs in the homes"
