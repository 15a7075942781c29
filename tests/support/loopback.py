"""Small real servers on the loopback interface, for the length of a `with`."""

import datetime
import ipaddress
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


@contextmanager
def serving(handle, tls=None):
    """Calls `handle(request handler, body)` for every request, and yields the server's URL."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            handle(self, self.rfile.read(int(self.headers.get("Content-Length") or 0)))

        do_CONNECT = do_POST = do_PUT = do_GET

        def reply(self, status, body=b"", headers=()):
            self.send_response(status)
            for name, value in {"content-length": len(body), **dict(headers)}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
            thread.join()


@contextmanager
def listening(memory_server, tls=None):
    """Put a `MemoryServer` on a real socket."""

    def handle(handler, body):
        request = httpx.Request(handler.command, memory_server.url + handler.path, content=body)
        try:
            response = memory_server.handle_request(request)
        except httpx.TransportError:
            return
        handler.reply(response.status_code, response.content, response.headers)

    with serving(handle, tls) as memory_server.url:
        yield memory_server


def self_signed(folder, valid_in_days=0):
    """The paths of a certificate for 127.0.0.1 and quath.test, and of its key."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=test")
    start = datetime.datetime.now(datetime.UTC) + datetime.timedelta(valid_in_days, -3600)
    names = [x509.IPAddress(ipaddress.ip_address("127.0.0.1")), x509.DNSName("quath.test")]
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(start + datetime.timedelta(1))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(key.private_bytes(pem, pkcs8, serialization.NoEncryption()))
    return folder / "cert.pem", folder / "key.pem"
