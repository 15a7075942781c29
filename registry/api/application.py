"""The API as a WSGI handler with no middleware. When the database fails it says 503."""

import logging

from django.core.exceptions import BadRequest, SuspiciousOperation
from django.core.handlers.wsgi import WSGIRequest
from django.db import Error, connection
from django.urls import Resolver404, get_resolver

from protocol.errors import Contended
from registry.api import tokens
from registry.api.replies import NOT_FOUND, UNAVAILABLE, Reply, problem
from registry.errors import MasterKeyError

API_PREFIXES = ("/api/", "/healthz", "/readyz", "/metrics")

logger = logging.getLogger(__name__)


def handle(environ: tokens.Environ) -> tuple[str, Reply]:
    """The route's name, and its reply."""
    name = "unknown"
    try:
        if lean := tokens.route(environ["PATH_INFO"]):
            name, view = lean
            return name, view(environ)
        # No view here reads it, and Django's parser fails on some values.
        environ.pop("CONTENT_TYPE", None)
        request = WSGIRequest(environ)
        match = get_resolver("registry.api.urls").resolve(request.path_info)
        name = match.url_name or name
        response = match.func(request, **match.kwargs)
        if hasattr(response, "render"):
            response.render()
        return name, Reply(response.status_code, list(response.items()), response.content)
    except Resolver404:
        return name, NOT_FOUND
    except (BadRequest, SuspiciousOperation):
        return name, problem(400, "The request is malformed.")
    except (Error, Contended, MasterKeyError) as error:
        # The first line only: a driver's further lines can quote the values of a row.
        logger.error("%s is unavailable: %s", name, str(error).partition("\n")[0])
        if not connection.in_atomic_block:
            connection.close()
        return name, UNAVAILABLE
    except Exception:
        logger.exception("%s failed", name)
        return name, problem(500, "The server failed. Its log has the cause.")
