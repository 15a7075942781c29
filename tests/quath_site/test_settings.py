import runpy

import pytest
from django.core.exceptions import ImproperlyConfigured

from tests.support.environment import ROOT


@pytest.fixture
def load(monkeypatch, tmp_path):
    def load(**variables):
        for name, value in {"QUATH_HOME": str(tmp_path), **variables}.items():
            monkeypatch.setenv(name, value)
        return runpy.run_path(str(ROOT / "quath_site/settings.py"))

    return load


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("QUATH_URL", "auth.example.org"),
        ("QUATH_URL", "https://auth.example.org/quath"),
        ("QUATH_URL", "https://auth.example.org:99999"),
        ("QUATH_SUITES", "rsa"),
        ("QUATH_TRUSTED_PROXIES", "proxy.example.org"),
        ("QUATH_TIME_ZONE", "Mars/Olympus"),
        ("QUATH_DEBUG", "maybe"),
        ("QUATH_IDLE_MINUTES", "0"),
        ("QUATH_IDLE_MINUTES", "30m"),
        ("QUATH_LOG_LEVEL", "loud"),
        ("QUATH_SYSLOG_URL", "udp://logs:514"),
        ("QUATH_SYSLOG_URL", "tls://logs"),
        ("QUATH_SYSLOG_URL", "tls://logs:70000"),
        ("QUATH_EMAIL_URL", "imap://user:hunter2@mail"),
        ("DATABASE_URL", "mysql://user:hunter2@db/quath"),
        ("DATABASE_URL", "postgres://user:hunter2@db"),
        ("REDIS_URL", "cache:6379"),
        ("DATABASE_URL_FILE", "/no/such/file"),
    ],
)
def test_a_bad_value_is_named_and_not_repeated(load, name, value):
    with pytest.raises(ImproperlyConfigured, match=f"^{name} ") as raised:
        load(**{name: value})
    assert "hunter2" not in str(raised.value)


def test_a_secret_may_come_from_a_file(load, tmp_path):
    (file := tmp_path / "token").write_text("from a file\n")
    assert load(QUATH_METRICS_TOKEN_FILE=str(file))["QUATH_METRICS_TOKEN"] == "from a file"


@pytest.mark.parametrize(
    ("url", "cookie", "is_secure"),
    [
        ("http://127.0.0.1:8001", "quath_session8001", False),
        ("https://auth.example.org/", "__Host-quath_session", True),
        ("HTTPS://Auth.Example.org:443", "__Host-quath_session", True),
    ],
)
def test_cookies_follow_the_address(load, url, cookie, is_secure):
    settings = load(QUATH_URL=url)
    assert settings["SESSION_COOKIE_NAME"] == cookie
    assert settings["SESSION_COOKIE_SECURE"] is settings["CSRF_COOKIE_SECURE"] is is_secure
    assert settings["CSRF_TRUSTED_ORIGINS"] == ["https://auth.example.org" if is_secure else url]
