import gzip
import itertools
import ssl
import time
from contextlib import suppress

import pytest

from protocol.device import Device, Unavailable
from protocol.host.timing import Deadline
from protocol.host.wire import Wire
from tests.support.loopback import listening, self_signed, serving

pytestmark = pytest.mark.once


def for_ever(head, piece, pause=0):
    def handle(handler, body):
        with suppress(OSError):
            for data in itertools.chain([head], itertools.repeat(piece)):
                handler.wfile.write(data)
                time.sleep(pause)

    return handle


def server_tls(certificate, key):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    return context


@pytest.mark.parametrize("secure", [False, True])
@pytest.mark.parametrize(
    "trickle",
    [
        for_ever(b"HTTP/1.1 200 OK\r\nX: ", b"x", 0.02),
        for_ever(b"", b"HTTP/1.1 100 Continue\r\n\r\n", 0.02),
        for_ever(b"HTTP/1.1 200 OK\r\nContent-Length: 999999\r\n\r\n", b"x", 0.02),
    ],
    ids=["headers", "interim answers", "body"],
)
def test_a_trickle_ends_at_the_deadline(trickle, secure, tmp_path, monkeypatch):
    certificate, key = self_signed(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    tls = server_tls(certificate, key) if secure else None
    with serving(trickle, tls) as url, pytest.raises(Unavailable, match=r"time|too long"):
        Wire().request(url, b"x", 2**20, Deadline(0.2))


def test_an_endless_answer_is_cut_off():
    flood = for_ever(b"HTTP/1.1 200 OK\r\n\r\n", bytes(65_536))
    with serving(flood) as url, pytest.raises(Unavailable, match="longer than 131072"):
        Wire().request(url, b"x", 131_072, Deadline(60))


def test_an_answer_is_never_inflated():
    bomb = gzip.compress(bytes(2**22))
    with serving(lambda handler, _: handler.reply(200, bomb, {"Content-Encoding": "gzip"})) as url:
        assert Wire().request(url, None, 131_072, Deadline(60)).body == bomb


@pytest.mark.parametrize("location", ["/elsewhere", "http://[", "\xff:"])
def test_a_redirect_is_not_followed(device, home, location):
    paths = []

    def redirect(handler, body):
        paths.append(handler.path)
        handler.reply(307, b"\x1b[2J", {"Location": location})

    with serving(redirect) as url, pytest.raises(Unavailable) as failure:
        Device(home, server_url=url, attempts=1).token()
    assert paths == ["/api/v1/messages/ml-dsa-44"]
    assert str(failure.value).isprintable()


def test_tls_needs_a_trusted_authority_but_no_wall_clock(memory, home, tmp_path, monkeypatch):
    certificate, key = self_signed(tmp_path, valid_in_days=3650)
    with listening(memory, server_tls(certificate, key)):
        with pytest.raises(Unavailable, match="CERTIFICATE_VERIFY_FAILED"):
            Device(home, attempts=1).enroll(memory.register().to_text())
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        assert memory.check(Device(home).token()).active
        # An administrator may trust a key on first use, so for them the dates count.
        with pytest.raises(Unavailable, match="not yet valid"):
            Wire().request(memory.url, None, 100, Deadline(60))
