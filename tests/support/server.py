"""A real installation in its own processes, driven only by commands and HTTP."""

import base64
import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from uuid import UUID, uuid4

import httpx

from protocol.chains import parse_chain
from protocol.client import change_machine
from protocol.credentials import Credential
from protocol.keys import PrivateKey
from protocol.messages import Register
from protocol.suites import SUITES
from tests.support.environment import ROOT, free_port, scratch_database, wait_for


class Server:
    def __init__(self, folder, **environment):
        self.folder = folder
        self.home = folder / "home"
        self.log = folder / "server.log"
        self.bind = f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.bind}"
        self.environment = {**os.environ, "QUATH_HOME": str(self.home), **environment}
        self.process = None
        self._administrator = self._service = None
        folder.mkdir(parents=True, exist_ok=True)

    def run(self, *arguments, **options):
        """`quath ARGUMENTS`, as a finished process."""
        command = [sys.executable, ROOT / "manage.py", *map(str, arguments)]
        return subprocess.run(
            command, env=self.environment, capture_output=True, text=True, timeout=180, **options
        )

    def quath(self, *arguments, **options):
        """The JSON that a command prints. It must succeed."""
        result = self.run(*arguments, **options)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout) if result.stdout else None

    def start(self, command="serve", workers=1):
        arguments = [command, "--bind", self.bind, "--workers", str(workers)]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, ROOT / "manage.py", *arguments],
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        wait_for(self.is_healthy, "the server to start")
        return self

    def is_healthy(self):
        assert self.process.poll() is None, self.log.read_text()
        try:
            return httpx.get(f"{self.url}/healthz", verify=False).status_code == 200
        except httpx.TransportError:
            return False

    def stop(self):
        if self.process and self.process.poll() is None:
            self.process.send_signal(signal.SIGTERM)
            self.process.wait(60)

    @property
    def administrator(self):
        """The ID and private key of an administrator who holds their own key."""
        if self._administrator is None:
            key, file = PrivateKey.generate(SUITES["ml-dsa-87"]), self.folder / "factory.pub"
            file.write_bytes(base64.b64encode(key.public_key.raw))
            arguments = [f"factory-{uuid4().hex[:6]}", "--suite", "ml-dsa-87", "--public-key", file]
            self._administrator = UUID(self.quath("add_administrator", *arguments)["id"]), key
        return self._administrator

    @property
    def service(self):
        """HTTP Basic credentials for introspection."""
        if self._service is None:
            made = self.quath("add_service", f"service-{uuid4().hex[:6]}")
            self._service = made["client_id"], made["client_secret"]
        return self._service

    def register(self, suite="ml-dsa-44"):
        """Register a device over HTTP, and return its `Credential`."""
        key = PrivateKey.generate(SUITES[suite])
        request = Register.signed(uuid4(), key, *self.administrator)
        with httpx.Client(base_url=f"{self.url}/api/v1", timeout=60, verify=False) as http:
            server_key = parse_chain(http.get(f"/server-keys/{suite}").content)[-1].key
            change_machine(request, server_key).run(
                lambda data: http.post(f"/messages/{suite}", content=data).content
            )
        return Credential(request.client_id, server_key.fingerprint, key, self.url)

    def introspect(self, token):
        url, form = f"{self.url}/api/v1/introspect", {"token": token}
        response = httpx.post(url, data=form, auth=self.service, timeout=60, verify=False)
        return response.raise_for_status().json()


@contextmanager
def installation(folder, **environment):
    """A `Server` that has not started, on the kind of database that the suite runs on."""
    with ExitStack() as stack:
        if "DATABASE_URL" not in environment and (url := os.environ.get("TEST_DATABASE_URL")):
            environment["DATABASE_URL"] = stack.enter_context(scratch_database(url))
        server = Server(folder, **environment)
        stack.callback(server.stop)
        yield server
