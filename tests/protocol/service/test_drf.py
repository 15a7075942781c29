import subprocess
import sys

import pytest
from django.core.exceptions import ImproperlyConfigured
from rest_framework.permissions import IsAdminUser, IsAuthenticated
from rest_framework.response import Response
from rest_framework.test import APIRequestFactory
from rest_framework.views import APIView

from protocol.service.drf import HasScopes, QuathAuthentication
from tests.support.environment import ROOT
from tests.support.faults import down, network
from tests.support.memory_server import MemoryServer

pytestmark = pytest.mark.once
ANOTHER_PROJECT = """
import sys, tempfile, django
from django.conf import settings
from tests.support.memory_server import MemoryServer

server = MemoryServer()
settings.configure(
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
    QUATH_INTROSPECTION=dict(
        server_url="https://quath.test", client_id="a", client_secret="b", transport=server
    ),
    REST_FRAMEWORK={
        "DEFAULT_AUTHENTICATION_CLASSES": ["protocol.service.drf.QuathAuthentication"],
        "DEFAULT_PERMISSION_CLASSES": ["protocol.service.drf.HasScopes"],
    },
)
django.setup()
from rest_framework import response, test, views

class View(views.APIView):
    required_scopes = []
    def get(self, request):
        return response.Response()

device = server.device(sys.argv[1])
device.enroll(server.register().to_text())
for token in (device.token(), "A" * 99):
    request = test.APIRequestFactory().get("/", HTTP_AUTHORIZATION=f"Bearer {token}")
    print(View.as_view()(request).status_code)
print(*sorted(name for name in sys.modules if name.startswith(("registry", "quath_site"))))
"""


@pytest.fixture
def memory(settings):
    server = MemoryServer()
    server.store.codes["viewer"] = ("readings:read",)
    settings.QUATH_INTROSPECTION = {
        "server_url": "https://quath.test",
        "client_id": "service",
        "client_secret": "secret",
        "transport": server,
    }
    return server


@pytest.fixture
def token(memory, tmp_path):
    device = memory.device(tmp_path)
    device.enroll(memory.register().to_text())
    return device.token("viewer")


def call(token, method="GET", permission=HasScopes, **attributes):
    class View(APIView):
        authentication_classes = [QuathAuthentication]
        permission_classes = [permission]

        def get(self, request):
            return Response([str(request.user), sorted(request.auth.scopes)])

        post = delete = get

    headers = {"Authorization": f"Bearer {token}"} if token else {}
    request = APIRequestFactory().generic(method, "/", headers=headers)
    return type("Readings", (View,), attributes).as_view()(request)


def test_a_good_token_names_its_device(memory, token):
    (device_id,) = memory.store.clients
    answer = call(token, required_scopes=["readings:read"])
    assert answer.data == [str(device_id), ["readings:read"]]
    assert call(token, permission=IsAuthenticated).status_code == 200
    assert call(token, permission=IsAdminUser).status_code == 403


def test_every_scope_is_needed(token):
    assert call(token, required_scopes=["readings:read", "readings:write"]).status_code == 403


def test_a_method_that_is_not_listed_is_refused(token):
    scopes = {"GET": ["readings:read"], "POST": ["readings:write"]}
    methods = ("GET", "HEAD", "POST", "DELETE")
    statuses = [call(token, method, required_scopes=scopes).status_code for method in methods]
    assert statuses == [200, 200, 403, 403]


def test_a_missing_or_revoked_token_gets_a_challenge(memory, token):
    memory.store.suspend(*memory.store.clients)
    invalid = 'Bearer error="invalid_token"'
    for sent, challenge in [(None, "Bearer"), ("other", invalid), (token, invalid)]:
        answer = call(sent, required_scopes=[])
        assert (answer.status_code, answer["WWW-Authenticate"]) == (401, challenge)


def test_an_outage_is_503(memory, token):
    with network(memory, down):
        answer = call(token, required_scopes=[])
    assert (answer.status_code, answer["Retry-After"]) == (503, "5")


def test_mistakes_in_configuration_are_named(token, settings):
    with pytest.raises(ImproperlyConfigured, match=r"Readings.*required_scopes"):
        call(token)
    with pytest.raises(TypeError, match="a list"):
        call(token, required_scopes="")
    settings.QUATH_INTROSPECTION = {"server_url": "https://quath.test"}
    with pytest.raises(ImproperlyConfigured, match="client_id"):
        call(token, required_scopes=[])


def test_it_works_in_a_project_without_the_registry_app(tmp_path):
    command = [sys.executable, "-c", ANOTHER_PROJECT, tmp_path]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert result.stdout.split() == ["200", "401"], result.stderr
