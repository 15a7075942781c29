from ipaddress import ip_network

import pytest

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
    ],
)
def test_forwarding_counts_only_from_trusted_proxies(settings, peer, forwarded, source):
    settings.QUATH_TRUSTED_PROXIES = [ip_network("10.0.0.0/8")]
    assert origin_of({"REMOTE_ADDR": peer, "HTTP_X_FORWARDED_FOR": forwarded}).source == source
