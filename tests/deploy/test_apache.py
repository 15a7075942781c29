"""The files in deploy/apache, run by Debian's Apache against a real server."""

import ssl
import time
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from tests.deploy.proxies import edited, running
from tests.support.environment import ROOT, free_port, program
from tests.support.loopback import self_signed, serving

pytestmark = pytest.mark.once
MODULES = Path("/usr/lib/apache2/modules")
#: The setting that stops each module's cache, and the seconds for which it still has one.
NO_CACHE = {
    "oauth2": ("expiry=1&", 1),
    "auth_openidc": ("OIDCOAuthTokenIntrospectionInterval -1", 0),
}


@pytest.fixture(scope="module", autouse=True)
def _permission(server):
    server.quath("add_permission", "readings-only", "--scope", "readings:write")


@contextmanager
def apache(module, folder, server, changes):
    def relay(handler, body):
        headers = {name: handler.headers[name] for name in ("Authorization", "Content-Type")}
        answer = httpx.post(server.url + handler.path, content=body, headers=headers)
        handler.reply(answer.status_code, answer.content, {"Content-Type": "application/json"})

    def get(token):
        return httpx.get(url, headers={"Authorization": f"Bearer {token}"}).status_code

    if not (MODULES / f"mod_{module}.so").exists():
        pytest.skip(f"Apache's mod_{module} is not installed")
    port, tls = free_port(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    url = f"http://127.0.0.1:{port}/readings"
    tls.load_cert_chain(*self_signed(folder))
    (folder / "readings").touch()
    # One module takes only https, and neither is told of this certificate.
    unverified = "OIDCOAuthSSLValidateServer Off\n" * (module == "auth_openidc")
    with serving(relay, tls) as quath:
        changes |= dict(zip(("CLIENT_ID", "CLIENT_SECRET"), server.service, strict=True))
        changes["https://quath.example.org"] = quath
        site = edited(ROOT / "deploy" / "apache" / f"mod_{module}.conf", changes)
        names = "mpm_prefork", "authn_core", "authz_core", "authz_user", module
        (folder / "conf").write_text(
            "".join(f"LoadModule {name}_module {MODULES}/mod_{name}.so\n" for name in names)
            + f"ServerName localhost\nListen 127.0.0.1:{port}\nPidFile pid\nErrorLog proxy.log\n"
            + f"DocumentRoot {folder}\n{unverified}"
            + site.replace("introspect.auth=", "introspect.ssl_verify=false&introspect.auth=")
        )
        with running([program("apache2"), "-X", "-d", folder, "-f", "conf"], folder, port):
            yield get


@pytest.mark.parametrize("as_shipped", [True, False], ids=["as shipped", "by default"])
@pytest.mark.parametrize("module", NO_CACHE)
def test_only_with_the_setting_is_an_ended_token_refused(
    module, as_shipped, server, device, tmp_path
):
    setting, seconds = NO_CACHE[module]
    with apache(module, tmp_path, server, {} if as_shipped else {setting: ""}) as get:
        token = device.token("readings-only")
        assert [get(token), get("A" * 99)] == [200, 401]
        assert get(device.token()) in (401, 403)
        httpx.post(f"{server.url}/api/v1/revoke", data={"token": token}).raise_for_status()
        device.discard(token)
        time.sleep(seconds * 1.1)
        assert get(token) == (401 if as_shipped else 200)
