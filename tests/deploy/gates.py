"""Each example in deploy/gate as shipped, but for its addresses, before an echoing service."""

import base64
import hashlib
import http.client
import json
import ssl
import sysconfig
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from tests.deploy.proxies import caddy_command, edited, nginx_command, running
from tests.support.environment import ROOT, free_port, program, wait_for
from tests.support.loopback import self_signed, serving

FILES = ROOT / "deploy" / "gate"
CERTIFICATE, KEY = "/etc/ssl/readings/fullchain.pem", "/etc/ssl/readings/key.pem"
QUATH, SERVICE, NAME = "127.0.0.1:8000", "127.0.0.1:9000", "readings.example.org"


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def _from_pip(name):
    return program(str(Path(sysconfig.get_path("scripts"), name)), name)


def nginx(folder, port, changes):
    changes |= {"listen 443": f"listen 127.0.0.1:{port}"}
    return nginx_command(folder, edited(FILES / "nginx.conf", changes))


def caddy(folder, port, changes):
    tls = f"tls {changes.pop(CERTIFICATE)} {changes.pop(KEY)}"
    site = {f"ADDRESS:{NAME}}} {{": f"ADDRESS:https://127.0.0.1:{port}}} {{\n{tls}"}
    site[f"AUTHORITY:{NAME}"] = f"AUTHORITY:127.0.0.1:{port}"
    del changes[NAME], changes[f"@{NAME}"]
    options = "{\nadmin off\nauto_https off\ndefault_bind 127.0.0.1\n}\n"
    return caddy_command(folder, options + edited(FILES / "Caddyfile", site | changes))


def traefik(folder, port, changes):
    inner = {"127.0.0.1:8001": f"127.0.0.1:{free_port()}"}
    own = {'":443"': f"127.0.0.1:{port}", "/etc/traefik": folder}
    for name, edits in (("traefik-static.yml", own), ("traefik-dynamic.yml", changes)):
        (folder / name).write_text(edited(FILES / name, inner | edits))
    return [_from_pip("traefik"), f"--configFile={folder}/traefik-static.yml"]


def envoy(folder, port, changes):
    def port_of(address):
        return f"port_value: {changes[address].partition(':')[2]}}}"

    changes |= {
        "port_value: 8000}": port_of(QUATH),
        "port_value: 9000}": port_of(SERVICE),
        "0.0.0.0, port_value: 443}": f"127.0.0.1, port_value: {port}}}",
    }
    del changes[SERVICE]
    (folder / "envoy.yaml").write_text(edited(FILES / "envoy.yaml", changes))
    options = "--concurrency", "1", "--disable-hot-restart", "--log-level", "warning"
    return [_from_pip("envoy"), "-c", folder / "envoy.yaml", *options]


PROXIES = [nginx, caddy, traefik, envoy]


def _echo(handler, body):
    seen = {"path": handler.path, "headers": handler.headers.items(), "body": body.decode()}
    answer = json.dumps(seen).encode()
    if handler.headers["Upgrade"] != "websocket":
        return handler.reply(200, answer)
    key = handler.headers["Sec-WebSocket-Key"] + "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
    handler.wfile.write(
        b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
        b"Sec-WebSocket-Accept: %b\r\n\r\n" % base64.b64encode(hashlib.sha1(key.encode()).digest())
    )
    # Only once the client has spoken, to show that bytes flow both ways.
    if handler.rfile.readline() == b"hello\n":
        handler.wfile.write(answer + b"\n")
        handler.rfile.read()
    return None


class Sender:
    """Sends one request, with its path and headers exactly as given."""

    def __init__(self, port, certificate):
        self.port, self.authority = port, f"127.0.0.1:{port}"
        self.trust = ssl.create_default_context(cafile=certificate)

    def __call__(self, path, token=None, headers=(), body=b"", *, method="", host="", source=""):
        connection = http.client.HTTPSConnection(
            self.authority,
            context=self.trust,
            timeout=60,
            source_address=(source or "127.0.0.1", 0),
        )
        connection._encode_request = lambda line: line.encode("latin-1")
        with closing(connection):
            connection.putrequest(method or ("POST" if body else "GET"), path, skip_host=True)
            connection.putheader("Host", host or self.authority)
            bearer = [("Authorization", f"Bearer {token}")] if token else []
            length = [("Content-Length", len(body))] if body else []
            for name, value in [*bearer, *length, *headers]:
                connection.putheader(name, value)
            connection.endheaders(body)
            response = connection.getresponse()
            if response.status != 101:
                return Answer(response.status, response.headers, response.read())
            connection.sock.sendall(b"hello\n")
            return Answer(101, response.headers, response.fp.readline())

    def is_ready(self):
        """Traefik listens before it has its routes and its certificate."""
        with suppress(ssl.SSLError):
            return self("//").status == 400


@contextmanager
def gated(proxy, folder, quath, changes=()):
    port, (certificate, key) = free_port(), self_signed(folder)
    send = Sender(port, certificate)
    with serving(_echo) as url:
        addresses = {QUATH: quath, SERVICE: url.removeprefix("http://")}
        # In this order, since only the authority has the port.
        names = {f"@{NAME}": f"@{send.authority}", NAME: "127.0.0.1"}
        changes = addresses | names | {CERTIFICATE: certificate, KEY: key} | dict(changes)
        with running(proxy(folder, port, changes), folder, port):
            wait_for(send.is_ready, "the proxy's routes", 20)
            yield send
