import httpx
import pytest

from quath_site import environment
from tests.support.server import Server

URL = "https://auth.example.org"
FORWARDED = {"X-Forwarded-Proto": "https"}


@pytest.fixture
def browser(transport, settings):
    """Whatever the scheme in its address bar, Quath gets plain HTTP, as from a proxy."""
    settings.QUATH_URL, settings.SECURE_SSL_REDIRECT = URL, True
    settings.ALLOWED_HOSTS = ["auth.example.org"]

    def proxy(request):
        url = request.url.copy_with(scheme="http")
        return transport.handle_request(httpx.Request("GET", url, headers=request.headers))

    return httpx.Client(transport=httpx.MockTransport(proxy), follow_redirects=True)


@pytest.mark.parametrize(("headers", "redirects"), [({}, 1), (FORWARDED, 0)])
def test_a_proxy_that_is_not_set_up_gets_an_explanation_not_a_loop(browser, headers, redirects):
    response = browser.get(f"{URL}/admin/login/?next=/admin/", headers=headers)
    assert (response.status_code, len(response.history)) == (400, redirects)
    assert "QUATH_TRUSTED_PROXIES" in response.text
    assert "from 127.0.0.1" in response.text


@pytest.mark.parametrize("path", ["/admin/login/", "/admin/login/?next=/admin/people/"])
@pytest.mark.django_db(transaction=True)
def test_plain_http_leads_to_the_same_page_over_https(browser, settings, path):
    settings.QUATH_TRUSTED_PROXIES = environment.networks("127.0.0.1")
    first = browser.get(f"http://auth.example.org{path}", follow_redirects=False)
    response = browser.get(first.headers["Location"], headers=FORWARDED)
    assert (response.status_code, response.url) == (200, URL + path)


@pytest.mark.once
def test_check_deploy_is_clean(tmp_path):
    result = Server(tmp_path, QUATH_URL=URL).run("check", "--deploy", "--fail-level", "WARNING")
    assert result.returncode == 0, result.stderr
    assert "no issues (0 silenced)" in result.stdout
