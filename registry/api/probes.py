"""Routes for operators' tools. They run without the console's middleware."""

import hmac

from django.conf import settings
from django.db import connection
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.urls import path
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from protocol.authorization import bearer_token
from registry.api.replies import NO_STORE, Environ, Reply, json_reply, problem
from registry.monitoring import health, metrics
from registry.operations import tokens

_HEADERS = dict([NO_STORE])
_HEALTHY = json_reply(200, {"status": "ok"})
_OFF = problem(404, "Metrics are off. Set QUATH_METRICS_TOKEN to turn them on.")
_REFUSED = problem(
    401, "Send the metrics token as a bearer token.", ("WWW-Authenticate", 'Bearer realm="metrics"')
)


async def healthz(environ: Environ, body: bytes) -> Reply:
    """By the very path that token checks take."""
    await tokens.probe()
    return _HEALTHY


def readyz(request: HttpRequest) -> HttpResponse:
    try:
        return JsonResponse(health.readiness(), headers=_HEADERS)
    except health.NotReady as fault:
        # A new connection may find the database promoted, or its setting changed back.
        if not connection.in_atomic_block:
            connection.close()
        return problem(503, str(fault)).as_response()


def show_metrics(request: HttpRequest) -> HttpResponse:
    if not settings.QUATH_METRICS_TOKEN:
        return _OFF.as_response()
    token = bearer_token(request.META.get("HTTP_AUTHORIZATION", "")) or ""
    # WSGI hands over a header's bytes as Latin-1.
    given = token.encode("latin-1", "replace")
    if not hmac.compare_digest(given, settings.QUATH_METRICS_TOKEN.encode()):
        return _REFUSED.as_response()
    return HttpResponse(metrics.exposition(), CONTENT_TYPE_PLAIN_0_0_4, headers=_HEADERS)


urlpatterns = [
    path("readyz", readyz, name="readyz"),
    path("metrics", show_metrics, name="metrics"),
]
