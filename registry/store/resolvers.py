"""A deployment's own meanings for permission modes 9 to 255."""

import logging

from django.conf import settings
from django.db import Error
from django.utils.module_loading import import_string

from protocol.permissions import SCOPE
from protocol.server.records import Scopes
from protocol.server.store import ResolveScopes

logger = logging.getLogger(__name__)


def resolve_scopes(work: ResolveScopes) -> Scopes | None:
    """A resolver that fails, or returns anything but scopes, denies."""
    path = settings.QUATH_PERMISSION_RESOLVERS.get(work.permissions[0])
    if path is None:
        return None
    try:
        granted = import_string(path)(work.client_id, work.permissions)
        if granted is None:
            return None
        scopes = tuple(granted)
        if isinstance(granted, str) or not all(map(SCOPE.fullmatch, scopes)):
            raise ValueError("a resolver returns None or a list of scopes")
    except Error:
        raise
    except Exception:
        logger.exception("The permission resolver %s failed", path)
        return None
    return scopes
