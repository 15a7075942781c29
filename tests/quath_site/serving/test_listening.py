import socket
import sys

import pytest

from quath_site.serving import listening
from quath_site.serving.listening import Address, listen
from registry.errors import OperationError

pytestmark = pytest.mark.once


@pytest.fixture
def bound(monkeypatch):
    monkeypatch.setattr(listening, "_PATIENCE_SECONDS", 0)
    address, sockets = listen(Address("127.0.0.1", 0), 3)
    yield address, sockets
    for each in sockets:
        each.close()


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("127.0.0.1:8000", "http://127.0.0.1:8000"),
        ("0.0.0.0:80", "http://127.0.0.1:80"),
        ("[::]:8000", "http://[::1]:8000"),
        ("[::1]:65535", "http://[::1]:65535"),
        (" LocalHost:8000 ", "http://localhost:8000"),
    ],
)
def test_an_address_gives_a_url_that_can_be_opened(text, url):
    assert Address.parse(text).url == url


@pytest.mark.parametrize(
    "text",
    ["", "8000", ":8000", "host", "host:", "host:65536", "host:-1", "::1:80", "http://a:1", "a:٨"],
)
def test_a_bad_address_is_refused_with_examples(text):
    with pytest.raises(OperationError, match=r"--bind .* such as 127\.0\.0\.1:8000"):
        Address.parse(text)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_second_server_cannot_share_the_port(bound, workers):
    with pytest.raises(OperationError, match="another program is using that port"):
        listen(bound[0], workers)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the workers share one socket")
def test_every_worker_gets_connections(bound):
    address, sockets = bound
    for _ in range(100):
        socket.create_connection(address).close()
    for each in sockets:
        each.settimeout(10)
        each.accept()[0].close()
