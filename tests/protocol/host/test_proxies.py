"""The device, quath-admin and the Introspector, on networks that are in their way."""

import os
import select
import socket
import threading
from contextlib import ExitStack, contextmanager, suppress

import pytest

from protocol.administrator.cli import main as quath_admin
from protocol.device import Device, Unavailable
from protocol.host.proxies import proxy_for
from protocol.service.introspection import Introspector
from tests.protocol.host.test_wire import for_ever, server_tls
from tests.support.loopback import listening, self_signed, serving

pytestmark = pytest.mark.once
PAGE = b"\n<!DOCTYPE html><title>Guest Wi-Fi</title>"


@pytest.fixture(autouse=True)
def _only_loopback(monkeypatch):
    """No proxy but a test's own, and quath.test is this machine."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    look_up = socket.getaddrinfo

    def only_loopback(host, *rest):
        if host not in ("quath.test", "127.0.0.1"):
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return look_up("127.0.0.1", *rest)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)


@pytest.fixture
def dead():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture(params=["device", "administrator", "service"])
def failure(request, device, home, tmp_path, monkeypatch, capsys):
    """What each user is told about the server at a URL."""
    token = device.token()

    def failure(url):
        if request.param == "administrator":
            monkeypatch.setenv("QUATH_ADMIN_HOME", str(tmp_path / "administrator"))
            monkeypatch.setattr("protocol.host.timing.FIRST_BACKOFF", 0)
            quath_admin(["keygen", "--suite", "ml-dsa-44"])
            assert quath_admin(["register", "--server", url, "--admin-id", "0" * 32]) == 4
            return capsys.readouterr().err
        with pytest.raises(Unavailable) as caught:
            if request.param == "device":
                Device(home, server_url=url, attempts=1).token()
            else:
                Introspector(url, "a", "b", allow_http=True).check(token)
        return str(caught.value)

    return failure


def named(url):
    return url.replace("127.0.0.1", "quath.test")


@contextmanager
def tunnelling(to=None, status=200):
    """A proxy that joins every CONNECT to one loopback port. Yields its URL and what it saw."""
    asked = []

    def connect(handler, body):
        asked.append((handler.path, handler.headers["Proxy-Authorization"]))
        handler.reply(status)
        if status == 200:
            with socket.create_connection(("127.0.0.1", to)) as far, suppress(OSError):
                other = {far: handler.connection, handler.connection: far}
                while data := (ready := select.select(other, [], [])[0][0]).recv(65536):
                    other[ready].sendall(data)

    with serving(connect) as url:
        yield url, asked


@pytest.mark.parametrize(
    ("no_proxy", "direct", "proxied"),
    [
        ("fd00::/8", "[fd12::1]", "a.test [fe00::1] 10.0.0.1"),
        ("[fd00::]/8, 10.0.0.0/8", "[fd00::1] 10.9.9.9", "11.0.0.1 a.test"),
        ("fd00::1 [fd00::2]:8443", "[fd00:0::1]:1 [fd00::2]:8443", "[fd00::2] [fd00::2:8443]"),
        ("A.test", "a.test b.a.test a.test.:1", "ba.test a.test.b"),
        (".a.test,*.b.test", "x.a.test x.b.test", "a.test xb.test"),
        ("a.test:443,10.0.0.1:8", "a.test 10.0.0.1:8", "a.test:8 10.0.0.1 110.0.0.1:8"),
        ("https://a.test,http://b.test", "a.test", "b.test"),
        ("<local>,,[,a:b:c,10.0.0.0/99,.,é", "localhost 127.0.0.2 [::1]", "a.test 10.0.0.0"),
        ("a.test, *", "b.test [fd00::1]", ""),
    ],
)
def test_no_proxy(no_proxy, direct, proxied, monkeypatch):
    monkeypatch.setenv("HTTPS_PROXY", "127.0.0.1:1")
    monkeypatch.setenv("NO_PROXY", no_proxy)
    hosts = [*direct.split(), *proxied.split()]
    assert [host for host in hosts if proxy_for(f"https://{host}/")] == proxied.split()


def test_settings_for_other_traffic_do_no_harm(memory, device, home, dead, tmp_path, monkeypatch):
    def works():
        token = Device(home, server_url=named(memory.url), attempts=1).token()
        return Introspector(named(memory.url), "a", "b").check(token)

    certificate, key = self_signed(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    monkeypatch.setenv("NO_PROXY", "fd00::/8")
    monkeypatch.setenv("HTTP_PROXY", "nonsense://[")
    with ExitStack() as stack:
        stack.enter_context(listening(memory, server_tls(certificate, key)))
        assert works()
        port = int(memory.url.rpartition(":")[2])
        url, asked = stack.enter_context(tunnelling(port))
        monkeypatch.setenv("ALL_PROXY", f"socks5://{dead}")
        monkeypatch.setenv("HTTPS_PROXY", url.replace("//", "//a:%2F@"))
        assert works()
    assert asked == [(f"quath.test:{port}", "Basic YTov")] * 2


def test_a_bad_proxy_is_named_and_its_password_is_not(failure, dead, monkeypatch):
    with tunnelling(status=407) as (asking, _), tunnelling(status=403) as (refusing, _):
        for proxy, cause in [
            (f"http://{dead}", f"the proxy {dead} (HTTPS_PROXY): Connection refused"),
            ("http://proxy.invalid", "(HTTPS_PROXY): the host name cannot be looked up"),
            (asking, "(HTTPS_PROXY) answered 407: it wants a user name and password"),
            (refusing, "(HTTPS_PROXY) answered 403"),
            (f"socks4://{dead}", "HTTPS_PROXY is not an http, https or socks5 URL"),
            (f"http://1/hunter2@{dead}", "Percent-encode"),
        ]:
            monkeypatch.setenv("HTTPS_PROXY", proxy.replace("//", "//user:hunter2@"))
            message = failure(f"https://{named(dead)}")
            assert cause in message and "hunter2" not in message


def test_socks_without_its_package_says_what_to_install(monkeypatch):
    monkeypatch.setenv("all_proxy", "socks5://127.0.0.1:1")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(Unavailable, match=r"ALL_PROXY.*pip install socksio"):
        proxy_for("https://quath.test")


def test_what_answers_in_the_servers_place_is_named(failure):
    login = {"Location": "https://u:hunter2@wifi.test/login\x1b?session=hunter2"}
    for answer, cause in [
        ((200, PAGE), "captive portal"),
        ((200, b"Sign in", {"Content-Type": "text/html"}), "captive portal"),
        ((200, PAGE * 10_000), "captive portal"),
        ((401, PAGE), "captive portal"),
        ((511,), "captive portal"),
        ((302, PAGE, login), "302: a redirect to https://wifi.test/login\\x1b,"),
        ((308, b"", {"Location": "/sso"}), "/sso, and redirects are not followed"),
    ]:
        with serving(lambda handler, _, answer=answer: handler.reply(*answer)) as url:
            message = failure(url)
        assert cause in message and "hunter2" not in message


def test_each_fault_of_tls_is_named(failure, dead, tmp_path, monkeypatch):
    certificate, key = self_signed(tmp_path)
    with serving(None, server_tls(certificate, key)) as url:
        assert "an authority that is not trusted" in failure(url)
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "typo.pem"))
        assert "typo.pem, which cannot be read" in failure(url)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        monkeypatch.setattr(socket, "getaddrinfo", _any_name(socket.getaddrinfo))
        assert "for another name" in failure(url.replace("127.0.0.1", "other.test"))
    with serving(None) as url:
        assert "does not speak TLS" in failure(url.replace("http", "https"))
    assert "no connection could be made: Connection refused" in failure(f"https://{dead}")


def _any_name(look_up):
    return lambda host, *rest: look_up("127.0.0.1", *rest)


@pytest.mark.parametrize("route", ["plain", "tls", "tunnel"])
def test_the_introspectors_timeout_covers_a_kept_connection(route, device, tmp_path, monkeypatch):
    certificate, key = self_signed(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    ports, ended = [], threading.Event()

    def handle(handler, body):
        ports.append(handler.client_address[1])
        if len(ports) == 1:
            handler.protocol_version, handler.close_connection = "HTTP/1.1", False
            return handler.reply(200, b'{"active": false}')
        for_ever(b"HTTP/1.1 200 OK\r\nX: ", b"x", 0.02)(handler, body)
        return ended.set()

    tls = None if route == "plain" else server_tls(certificate, key)
    with serving(handle, tls) as url, tunnelling(int(url.rpartition(":")[2])) as (proxy, _):
        monkeypatch.setenv("HTTPS_PROXY", proxy)
        introspector = Introspector(named(url) if route == "tunnel" else url, "a", "b", timeout=1)
        assert introspector.check(device.token()) is None
        with pytest.raises(Unavailable, match="timed out"):
            introspector.check(device.token())
        assert ended.wait(30)
    assert ports == ports[:1] * 2


def test_the_timeout_covers_the_look_up_and_nothing_is_sent_after_it(memory, device, monkeypatch):
    token, look_up, released = device.token(), socket.getaddrinfo, threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", lambda *what: released.wait(30) and look_up(*what))
    memory.requests.clear()
    with listening(memory):
        with pytest.raises(Unavailable, match="timed out"):
            Introspector(memory.url, "a", "b", timeout=0.1).check(token)
        released.set()
        for thread in threading.enumerate():
            if thread.name == "quath-wire":
                thread.join()
    assert memory.requests == []


def test_a_kept_connection_that_was_closed_is_made_again(device):
    ports = []

    def handle(handler, body):
        ports.append(handler.client_address[1])
        handler.protocol_version, handler.close_connection = "HTTP/1.1", len(ports) > 1
        if len(ports) != 2:
            handler.reply(200, b'{"active": false}')

    with serving(handle) as url:
        introspector = Introspector(url, "a", "b")
        assert [introspector.check(device.token()) for _ in "12"] == [None, None]
        introspector.close()
    assert ports[0] == ports[1] != ports[2]


def test_the_timeout_covers_making_a_kept_connection_again(device, monkeypatch):
    def handle(handler, body):
        handler.protocol_version = "HTTP/1.1"
        handler.reply(200, b'{"active": false}')

    with serving(handle) as url:
        introspector = Introspector(url, "a", "b", timeout=1)
        assert introspector.check(device.token()) is None
    released, waits = threading.Event(), []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: waits.append(released.wait(30)) or [])
    with pytest.raises(Unavailable, match="timed out"):
        introspector.check(device.token())
    assert waits == []
    released.set()
