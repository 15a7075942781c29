"""Quath tokens in any Django REST framework project. It needs no installed app.

QUATH_INTROSPECTION = {"server_url": ..., "client_id": ..., "client_secret": ...}

class Readings(APIView):
    authentication_classes = [QuathAuthentication]
    permission_classes = [HasScopes]
    required_scopes = ["readings:write"]
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any
from uuid import UUID

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from rest_framework import exceptions
from rest_framework.authentication import BaseAuthentication
from rest_framework.permissions import BasePermission

from protocol.authorization import bearer_token
from protocol.errors import QuathError
from protocol.host.errors import Unavailable
from protocol.service.introspection import Identity, Introspector, checked_scopes
from protocol.tokens import TOKEN_TEXT_SIZE

if TYPE_CHECKING:
    # DRF imports this module while it is still loading its views.
    from rest_framework.request import Request
    from rest_framework.views import APIView

__all__ = ["DeviceUser", "HasScopes", "QuathAuthentication"]

logger = logging.getLogger("quath.drf")


@dataclass(frozen=True, slots=True)
class DeviceUser:
    """`request.user` for a device. It has none of Django's permissions."""

    pk: UUID
    is_active = is_authenticated = True
    is_anonymous = is_staff = is_superuser = False

    def __str__(self) -> str:
        return str(self.pk)

    def get_username(self) -> str:
        return str(self.pk)

    def has_perm(self, *args: object) -> bool:
        return False

    has_perms = has_module_perms = has_perm


class _CannotCheck(exceptions.APIException):
    status_code = 503
    default_detail = "The token cannot be checked just now."
    default_code = "unavailable"
    wait = 5


class QuathAuthentication(BaseAuthentication):
    """Sets `request.user` to a `DeviceUser`, and `request.auth` to its `Identity`."""

    def authenticate(self, request: "Request") -> tuple[DeviceUser, Identity] | None:
        token = _token_of(request)
        # A bearer token of another kind is left to the next authentication class.
        if token is None or len(token) != TOKEN_TEXT_SIZE:
            return None
        try:
            identity = _introspector().check(token)
        except Unavailable as error:
            logger.error("A token could not be checked: %s", error)
            raise _CannotCheck from None
        if identity is None:
            raise exceptions.AuthenticationFailed("The token is not active.", "invalid_token")
        return DeviceUser(identity.device_id), identity

    def authenticate_header(self, request: "Request") -> str:
        return "Bearer" if _token_of(request) is None else 'Bearer error="invalid_token"'


class HasScopes(BasePermission):
    """Needs all of the view's `required_scopes`: a list, or a list for each allowed method."""

    message = "The token lacks a scope that this request needs."
    code = "insufficient_scope"

    def has_permission(self, request: "Request", view: "APIView") -> bool:
        scopes = getattr(view, "required_scopes", None)
        if scopes is None:
            raise ImproperlyConfigured(
                f"{type(view).__name__} uses HasScopes, so it needs required_scopes: "
                "[] lets in any device"
            )
        if isinstance(scopes, Mapping):
            # Django answers HEAD with the view's `get`.
            fallback = scopes.get("GET") if request.method == "HEAD" else None
            scopes = scopes.get(request.method, fallback)
        if scopes is None or not isinstance(request.auth, Identity):
            return False
        return checked_scopes(scopes) <= request.auth.scopes


def _token_of(request: "Request") -> str | None:
    return bearer_token(request.META.get("HTTP_AUTHORIZATION", ""))


def _introspector() -> Introspector:
    options = getattr(settings, "QUATH_INTROSPECTION", None)
    if not isinstance(options, Mapping):
        raise ImproperlyConfigured(
            "QUATH_INTROSPECTION must be a dict of server_url, client_id and client_secret"
        )
    return _shared_introspector(**options)


@cache
def _shared_introspector(**options: Any) -> Introspector:
    try:
        return Introspector(**options)
    except (TypeError, QuathError) as error:
        raise ImproperlyConfigured(f"QUATH_INTROSPECTION: {error}") from None
