import time

import pytest

from protocol.device import Device
from protocol.signatures.digests import content_digest
from protocol.signatures.keys import key_id
from protocol.signatures.requests import sign_request
from protocol.tokens import Token
from tests.deploy.gates import PROXIES, gated


@pytest.fixture(scope="module", params=PROXIES)
def send(request, server, tmp_path_factory):
    with gated(request.param, tmp_path_factory.mktemp("proxy"), server.bind) as send:
        yield send


@pytest.fixture(scope="module")
def device(server, tmp_path_factory):
    server.quath("add_permission", "gate-test", "--scope", "readings:write", "--scope", "other")
    device = Device(tmp_path_factory.mktemp("device"))
    device.enroll(server.register().to_text())
    return device


@pytest.fixture(scope="module")
def signer(server, device):
    """A token, and when it was issued. That is put back, so that it has a past to sign in."""
    text = device.token("gate-test")
    device.discard(text)
    token = Token.from_text(text)
    backdate = f"""
from datetime import timedelta
from registry.models import Token
token = Token.objects.get(request_key_id={key_id(token)!r})
token.issued_at -= timedelta(minutes=3)
token.save(update_fields=["issued_at"])
"""
    server.quath("shell", "--verbosity", "0", "--command", backdate)
    return token, server.introspect(text)["iat"]


@pytest.fixture
def sign(send, signer):
    """The headers of a signed request, as one who captured it has them."""
    token, issued_at = signer

    def sign(target, body=b"", *, method="", authority="", seconds_ago=0):
        method, content_type = method or ("POST" if body else "GET"), "text/plain" if body else None
        age, url = time.time() - seconds_ago - issued_at, f"https://{authority or send.authority}"
        signing = sign_request(token, age, method, url + target, content_digest(body), content_type)
        return [*signing.headers.items(), *([("Content-Type", content_type)] if body else [])]

    return sign
