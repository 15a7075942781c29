"""The API, with no middleware: where each request runs, and what its failure comes to."""

import io
import logging
import time
from collections.abc import Awaitable, Callable
from functools import lru_cache, partial

from django.core.exceptions import BadRequest, SuspiciousOperation
from django.core.handlers.wsgi import WSGIRequest
from django.db import Error
from django.urls import Resolver404, ResolverMatch, get_resolver

from protocol.errors import Contended
from protocol.messages import MAX_MESSAGE_SIZE, Kind
from registry.api import probes, tokens
from registry.api.gate import GATE_PREFIX, gate
from registry.api.giving_way import GivingWay
from registry.api.replies import (
    NOT_FOUND,
    UNAVAILABLE,
    Environ,
    Reply,
    problem,
    too_large,
    too_many,
)
from registry.database.bridge import on_the_loop
from registry.database.lanes import Lane, pause
from registry.errors import MasterKeyError
from registry.events.origins import origin_of
from registry.events.tallies import tallies
from registry.monitoring.requests import REQUEST_ID_HEADER, observe
from registry.operations.tokens import probe
from registry.store.database import CHANGES
from registry.store.locks import DeviceLocked
from registry.store.nonces import TooManyRequests

API_PREFIXES = ("/api/", "/.well-known/", "/healthz", "/readyz", "/metrics")
#: These need no Django.
CHECK_PREFIXES = (GATE_PREFIX, "/api/v1/introspect", "/api/v1/verify")
MANAGE_PREFIX = "/api/v1/manage/"
MAX_BODY_SIZE = MAX_MESSAGE_SIZE

View = Callable[[Environ, bytes], Awaitable[Reply]]

# These routes write nothing, so they answer even while SQLite's one writer is busy.
_READS = Lane("reads", 2, seconds=10)
# An administrator's message waits for a locked row on its thread, which must not be a device's.
_ADMINISTRATION = Lane("administration", 2, CHANGES.seconds)
# Two, so that a suspension never waits behind somebody's searches.
_MANAGEMENT_READS = GivingWay("management reads", seconds=30)
_MANAGEMENT_CHANGES = GivingWay("management changes", seconds=30)
_ADMINISTRATIVE = {bytes([kind]) for kind in (Kind.REGISTER, Kind.REENROLL, Kind.DEREGISTER)}
_STAMP = bytes([Kind.STAMP])
_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.5

logger = logging.getLogger(__name__)


async def answer(environ: Environ, body: bytes | None) -> Reply:
    """`body` is None if it is longer than `MAX_BODY_SIZE`."""
    started, origin = time.perf_counter(), origin_of(environ)
    route, view = _route(environ["PATH_INFO"])
    GivingWay.others += route != "manage"
    try:
        if body is None:
            tallies.count_rejection(origin.source, route, "too_large")
            reply = too_large(MAX_BODY_SIZE)
        else:
            reply = await view(environ, body)
    except Exception as error:
        reply = _failure(route, error, origin.request_id)
    observe(route, environ["REQUEST_METHOD"], reply.status, time.perf_counter() - started, origin)
    return Reply(reply.status, [*reply.headers, (REQUEST_ID_HEADER, origin.request_id)], reply.body)


def _route(path: str) -> tuple[str, View]:
    if path.startswith(GATE_PREFIX):
        return "gate", gate
    if path.startswith(MANAGE_PREFIX):
        return "manage", _manage
    return _fixed_route(path)


@lru_cache(maxsize=32)
def _fixed_route(path: str) -> tuple[str, View]:
    if path == "/api/v1/introspect":
        return "introspect", tokens.introspect
    if path == "/api/v1/verify":
        return "verify", tokens.verify
    if path == "/healthz":
        return "healthz", probes.healthz
    if path == "/api/v1/revoke":
        return "revoke", partial(CHANGES.run, tokens.revoke)
    try:
        match = get_resolver("registry.api.urls").resolve(path)
    except Resolver404:
        return "unknown", _not_found
    name = match.url_name or ""
    runner = {"messages": _message, "registrations": _administer, "readyz": _probe}.get(name, _read)
    return name, partial(runner, match)


async def _not_found(environ: Environ, body: bytes) -> Reply:
    return NOT_FOUND


async def _read(match: ResolverMatch, environ: Environ, body: bytes) -> Reply:
    return await _READS.run(_call, match, environ, body)


async def _administer(match: ResolverMatch, environ: Environ, body: bytes) -> Reply:
    return await _ADMINISTRATION.run(_call, match, environ, body)


async def _manage(environ: Environ, body: bytes) -> Reply:
    try:
        # Many clients end a route with a slash, and would follow a redirect with a GET.
        match = get_resolver("registry.api.urls").resolve(environ["PATH_INFO"].removesuffix("/"))
    except Resolver404:
        return NOT_FOUND
    lane = _MANAGEMENT_READS if environ["REQUEST_METHOD"] == "GET" else _MANAGEMENT_CHANGES
    return await lane.run(_call, match, environ, body)


async def _probe(match: ResolverMatch, environ: Environ, body: bytes) -> Reply:
    await probe()
    return await _read(match, environ, body)


async def _message(match: ResolverMatch, environ: Environ, body: bytes) -> Reply:
    """The wait for a locked device is here, where it holds no thread."""
    run: Callable[..., Awaitable[Reply]] = CHANGES.run
    if body[:1] in _ADMINISTRATIVE:
        run = _ADMINISTRATION.run
    # A thread would cost a STAMP more than its signatures, unless those are SLH-DSA's.
    elif body[:1] == _STAMP and match.kwargs["suite"].startswith("ml-dsa-"):
        run = on_the_loop
    deadline, wait = time.monotonic() + CHANGES.seconds, _FIRST_PAUSE
    while True:
        try:
            return await run(_call, match, environ, body)
        except DeviceLocked:
            if time.monotonic() + wait > deadline:
                raise
        await pause(wait)
        wait = min(2 * wait, _LONGEST_PAUSE)


def _call(match: ResolverMatch, environ: Environ, body: bytes) -> Reply:
    # No view here reads the type, and Django's parser fails on some values.
    content = {"CONTENT_TYPE": "", "CONTENT_LENGTH": str(len(body)), "wsgi.input": io.BytesIO(body)}
    response = match.func(WSGIRequest(environ | content), **match.kwargs)
    if hasattr(response, "render"):
        response.render()
    return Reply(response.status_code, list(response.items()), response.content)


def _failure(route: str, error: Exception, request_id: str) -> Reply:
    extra = {"fields": {"request_id": request_id}}
    if isinstance(error, BadRequest | SuspiciousOperation):
        return problem(400, "The request is malformed.")
    if isinstance(error, TooManyRequests):
        return too_many(f"Too many: {error}.")
    if isinstance(error, Error | Contended | MasterKeyError | TimeoutError):
        # The first line only: a driver's further lines can quote the values of a row.
        cause = str(error).partition("\n")[0] or "the database has not answered in time"
        logger.error("%s is unavailable: %s", route, cause, extra=extra)
        return UNAVAILABLE
    logger.error("%s failed", route, exc_info=error, extra=extra)
    return problem(500, "The server failed. Its log has the cause.")
