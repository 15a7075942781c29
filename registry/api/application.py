"""The API as a WSGI handler with no middleware. When the database fails it says 503."""

import logging
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from django.core.exceptions import BadRequest, SuspiciousOperation
from django.core.handlers.wsgi import WSGIRequest
from django.db import Error, connection
from django.urls import Resolver404, ResolverMatch, get_resolver

from protocol.errors import Contended
from registry.api import tokens
from registry.api.replies import NOT_FOUND, UNAVAILABLE, Reply, problem
from registry.api.views import PendingResponse
from registry.database.connections import drop_if_closed
from registry.errors import MasterKeyError
from registry.events.origins import origin_of
from registry.store.sharing import Sharing, run_together

API_PREFIXES = ("/api/", "/healthz", "/readyz", "/metrics")

logger = logging.getLogger(__name__)


def handle(environs: Sequence[tokens.Environ]) -> list[tuple[str, Reply]]:
    """Each request's route and reply. They share queries, but succeed or fail by themselves."""
    drop_if_closed()
    routes = [_route(environ) for environ in environs]
    outcomes = run_together([replying for _, replying in routes])
    return [
        (name, _failure(name, outcome, environ) if isinstance(outcome, Exception) else outcome)
        for (name, _), outcome, environ in zip(routes, outcomes, environs, strict=True)
    ]


def _route(environ: tokens.Environ) -> tuple[str, Sharing[Reply]]:
    path = environ["PATH_INFO"]
    if tokens.is_check(path):
        return tokens.check_view(environ)
    if path == tokens.REVOKE_PATH:
        return "revoke", _replying(lambda: tokens.revoke(environ))
    if (match := _resolve(path)) is None:
        return "unknown", _replying(lambda: NOT_FOUND)
    # No view here reads it, and Django's parser fails on some values.
    environ.pop("CONTENT_TYPE", None)
    return match.url_name or "", _replying(lambda: match.func(WSGIRequest(environ), **match.kwargs))


@lru_cache(maxsize=32)
def _resolve(path: str) -> ResolverMatch | None:
    try:
        return get_resolver("registry.api.urls").resolve(path)
    except Resolver404:
        return None


def _replying(view: Callable[[], Any]) -> Sharing[Reply]:
    response = view()
    if isinstance(response, PendingResponse):
        return (yield from response.replying)
    if isinstance(response, Reply):
        return response
    if hasattr(response, "render"):
        response.render()
    return Reply(response.status_code, list(response.items()), response.content)


def _failure(name: str, error: Exception, environ: tokens.Environ) -> Reply:
    extra = {"fields": {"request_id": origin_of(environ).request_id}}
    if isinstance(error, BadRequest | SuspiciousOperation):
        return problem(400, "The request is malformed.")
    if isinstance(error, Error | Contended | MasterKeyError):
        # The first line only: a driver's further lines can quote the values of a row.
        logger.error("%s is unavailable: %s", name, str(error).partition("\n")[0], extra=extra)
        if not connection.in_atomic_block:
            connection.close()
        return UNAVAILABLE
    logger.error("%s failed", name, exc_info=error, extra=extra)
    return problem(500, "The server failed. Its log has the cause.")
