import os
import threading
from ipaddress import ip_network

import pytest

from registry.events import origins
from registry.events.origins import origin_of


@pytest.mark.parametrize(
    ("peer", "forwarded", "source"),
    [
        ("192.0.2.9", "198.51.100.1", "192.0.2.9"),
        ("10.0.0.1", "198.51.100.1", "198.51.100.1"),
        ("::ffff:10.0.0.1", "198.51.100.1", "198.51.100.1"),
        ("10.0.0.1", "203.0.113.7, 198.51.100.1", "198.51.100.1"),
        ("10.0.0.1", "203.0.113.7, 198.51.100.1, 10.0.0.2", "198.51.100.1"),
        ("10.0.0.1", "<script>", "10.0.0.1"),
        ("10.0.0.1", "2001:db8::1%<script>", "2001:db8::1"),
        ("10.0.0.1", "198.51.100.1:51008", "198.51.100.1"),
        ("10.0.0.1", "198.51.100.1:80, 10.0.0.2:443", "198.51.100.1"),
        ("10.0.0.1", "[2001:db8::1]:443", "2001:db8::1"),
        ("10.0.0.1", "[2001:db8::1]", "2001:db8::1"),
        ("10.0.0.1", "2001:db8::1:51008", "2001:db8::1"),
        ("10.0.0.1", "2001:db8:1:2:3:4:5:6:443", "2001:db8:1:2:3:4:5:6"),
        ("10.0.0.1", "2001:db8::1:443", "2001:db8::1:443"),
        ("10.0.0.1", "::ffff:198.51.100.1:443", "198.51.100.1"),
        ("10.0.0.1", "198.51.100.1:http", "10.0.0.1"),
    ],
)
def test_forwarding_counts_only_from_trusted_proxies(settings, peer, forwarded, source):
    settings.QUATH_TRUSTED_PROXIES = [ip_network("10.0.0.0/8")]
    assert origin_of({"REMOTE_ADDR": peer, "HTTP_X_FORWARDED_FOR": forwarded}).source == source


def test_an_untrusted_peer_s_header_gets_one_warning(caplog, monkeypatch):
    monkeypatch.setattr(origins, "_warned", threading.Event())
    origin_of({"REMOTE_ADDR": "192.0.2.8"})
    for peer in ("192.0.2.9", "192.0.2.10"):
        origin_of({"REMOTE_ADDR": peer, "HTTP_X_FORWARDED_FOR": "198.51.100.1"})
    (warning,) = caplog.messages
    assert "192.0.2.9" in warning and "QUATH_TRUSTED_PROXIES" in warning


def test_a_forked_process_repeats_none_of_its_parents_request_ids():
    origins.new_origin()
    reading, writing = os.pipe()
    if not (child := os.fork()):
        os.write(writing, origins.new_origin().request_id.encode())
        os._exit(0)
    os.waitpid(child, 0)
    ids = [os.read(reading, 100).decode(), *(origins.new_origin().request_id for _ in range(600))]
    os.close(reading)
    os.close(writing)
    assert len(set(ids)) == 601 and {len(one) for one in ids} == {24}
