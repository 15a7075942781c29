"""Checks that share a query must never get each other's answers."""

import base64
import io
import json
import random

import pytest

from protocol.permissions import permissions_for
from registry.api.application import handle_checks
from registry.models import Group
from registry.operations import devices, permissions, services
from registry.store.tokens import MAX_LOOKUPS
from tests.support.messages import RawDevice


def introspection(token, service, secret):
    body, pair = f"token={token}".encode(), f"{service.id}:{secret}".encode()
    return {
        "REQUEST_METHOD": "POST",
        "PATH_INFO": "/api/v1/introspect",
        "CONTENT_LENGTH": str(len(body)),
        "HTTP_AUTHORIZATION": f"Basic {base64.b64encode(pair).decode()}",
        "wsgi.input": io.BytesIO(body),
    }


def gate(token, scopes):
    path, header = f"/api/v1/gate/{scopes}", f"Bearer {token}"
    return {"REQUEST_METHOD": "GET", "PATH_INFO": path, "HTTP_AUTHORIZATION": header}


def summary(reply):
    claims = json.loads(reply.body or "{}")
    return reply.status, claims.get("sub") or dict(reply.headers).get("Quath-Device-Id")


@pytest.mark.django_db(transaction=True)
def test_each_check_of_a_batch_gets_its_own_answer(api, operator, register):
    service, secret = services.add(operator, "Relevés")
    code = permissions.define(operator, "it's {a,b}", ["dose"])
    permissions.set_grant(operator, code, Group.objects.get(), True)
    pump, monitor, lost = (RawDevice(api, register()).cycle() for _ in range(3))
    dosing, plain, revoked = pump.token(permissions_for(code.code)), monitor.token(), lost.token()
    devices.suspend(operator, lost.id, "lost")
    cases = [
        (lambda: introspection(dosing, service, secret), (200, str(pump.id))),
        (lambda: introspection(plain, service, secret), (200, str(monitor.id))),
        (lambda: introspection(revoked, service, secret), (200, None)),
        (lambda: introspection("junk", service, secret), (200, None)),
        (lambda: introspection(plain, service, "wrong"), (401, None)),
        (lambda: gate(dosing, "dose"), (200, str(pump.id))),
        (lambda: gate(plain, "dose"), (403, None)),
        (lambda: gate(revoked, "-"), (401, None)),
        (lambda: gate(dosing, "../-"), (400, None)),
    ]
    for size in range(1, MAX_LOOKUPS + 1):
        batch = random.Random(size).choices(cases, k=size)
        handled = handle_checks([make() for make, _ in batch])
        assert [summary(reply) for _, reply in handled] == [wanted for _, wanted in batch]
