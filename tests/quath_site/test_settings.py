import runpy
from urllib.parse import quote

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
        ("QUATH_URL", "https://auth.example.org/admin"),
        ("QUATH_URL", "https://auth.example.org/api/quath"),
        ("QUATH_URL", "https://auth.example.org/a/../b"),
        ("QUATH_URL", "https://auth.example.org/a//b"),
        ("QUATH_URL", "https://auth.example.org/a%20b"),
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
        ("QUATH_CA_BUNDLE", "/no/such/file"),
        ("QUATH_CA_BUNDLE", __file__),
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


@pytest.mark.parametrize("password", ["hunter/2", "12/hunter", "a@b/hunter"])
@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("DATABASE_URL", "postgres"),
        ("REDIS_URL", "redis"),
        ("CELERY_BROKER_URL", "amqp"),
        ("QUATH_EMAIL_URL", "smtp"),
    ],
)
def test_a_password_that_breaks_its_url_gets_a_hint(load, name, scheme, password):
    with pytest.raises(ImproperlyConfigured, match=f"^{name} .*percent-encode") as raised:
        load(**{name: f"{scheme}://user:{password}@host/0"})
    assert "hunter" not in str(raised.value)
    load(**{name: f"{scheme}://user:{quote(password, safe='')}@host/0"})


def test_a_sub_path_keeps_its_case_and_claims_nothing_else_on_its_host(load):
    settings = load(QUATH_URL="https://Intranet.example.org:443/Apps/quath/")
    assert settings["QUATH_URL"] == "https://intranet.example.org/Apps/quath"
    assert settings["CSRF_TRUSTED_ORIGINS"] == ["https://intranet.example.org"]
    assert settings["SESSION_COOKIE_PATH"] == settings["CSRF_COOKIE_PATH"] == "/Apps/quath/"
    assert settings["SESSION_COOKIE_NAME"] == "__Secure-quath_session"
    assert settings["SECURE_HSTS_SECONDS"] == 0
