"""The API as a WSGI handler with no middleware. When the database fails it says 503."""

import logging
from collections.abc import Sequence
from typing import Any

from django.core.exceptions import BadRequest, SuspiciousOperation
from django.core.handlers.wsgi import WSGIRequest
from django.db import Error, connection
from django.urls import Resolver404, get_resolver

from protocol.errors import Contended
from registry.api import tokens
from registry.api.replies import NOT_FOUND, UNAVAILABLE, Reply, problem
from registry.errors import MasterKeyError
from registry.monitoring.connections import drop_if_closed
from registry.origins import origin_of
from registry.store.tokens import Lookup, look_up

API_PREFIXES = ("/api/", "/healthz", "/readyz", "/metrics")

logger = logging.getLogger(__name__)


def handle(environ: tokens.Environ) -> tuple[str, Reply]:
    """The route's name, and its reply."""
    path, name = environ["PATH_INFO"], "unknown"
    if tokens.is_check(path):
        return handle_checks([environ])[0]
    try:
        drop_if_closed()
        if path == tokens.REVOKE_PATH:
            name = "revoke"
            return name, tokens.revoke(environ)
        # No view here reads it, and Django's parser fails on some values.
        environ.pop("CONTENT_TYPE", None)
        request = WSGIRequest(environ)
        match = get_resolver("registry.api.urls").resolve(request.path_info)
        name = match.url_name or name
        response = match.func(request, **match.kwargs)
        if hasattr(response, "render"):
            response.render()
        return name, Reply(response.status_code, list(response.items()), response.content)
    except Exception as error:
        return name, _failure(name, error, environ)


def handle_checks(environs: Sequence[tokens.Environ]) -> list[tuple[str, Reply]]:
    """Several token checks, with one query between them. Each succeeds or fails by itself."""
    views = [tokens.check_view(environ) for environ in environs]
    replies = [UNAVAILABLE] * len(views)

    def advance(index: int, found: Any) -> Lookup | None:
        name, view = views[index]
        try:
            return view.send(found)
        except StopIteration as done:
            replies[index] = done.value
        except Exception as error:
            replies[index] = _failure(name, error, environs[index])
        return None

    lookups = {index: lookup for index in range(len(views)) if (lookup := advance(index, None))}
    try:
        for index, found in zip(lookups, look_up(list(lookups.values())), strict=True):
            advance(index, found)
    except Exception as error:
        _failure("a token check", error, environs[0])
    return [(name, reply) for (name, _), reply in zip(views, replies, strict=True)]


def _failure(name: str, error: Exception, environ: tokens.Environ) -> Reply:
    extra = {"fields": {"request_id": origin_of(environ).request_id}}
    if isinstance(error, Resolver404):
        return NOT_FOUND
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
