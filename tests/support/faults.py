"""Faults for a `MemoryServer`'s network, and for a device's disk."""

import errno
import os
from contextlib import contextmanager
from unittest import mock

import httpx


class PowerCut(BaseException):
    pass


def kind_of(request):
    """A message's first byte, or None for any other request."""
    return request.content[0] if "/messages/" in request.url.path else None


def down(request, deliver):
    raise httpx.ConnectError("down")


def losing_requests(kind):
    return lambda request, deliver: (
        down(request, deliver) if kind_of(request) == kind else deliver(request)
    )


def losing_answers(kind, kept=None):
    def network(request, deliver):
        response = deliver(request)
        if kind_of(request) != kind:
            return response
        if kept is not None:
            kept[request.content] = response.content
        raise httpx.ReadError("lost")

    return network


@contextmanager
def network(server, fault):
    with mock.patch.object(server, "network", fault):
        yield


def failing_disk(code=errno.ENOSPC):
    error = OSError(code, os.strerror(code))
    return mock.patch("protocol.host.storage.open_private", side_effect=error)
