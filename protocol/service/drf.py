"""Quath's devices in any Django REST framework project. It needs no installed app.

QUATH_INTROSPECTION = {"server_url": ..., "client_id": ..., "client_secret": ..., "authority": ...}

class Readings(APIView):
    authentication_classes = [QuathAuthentication]
    permission_classes = [HasScopes]
    required_scopes = ["readings:write"]
"""

import logging
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from http import HTTPStatus
from io import BytesIO
from typing import TYPE_CHECKING, Any
from uuid import UUID

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest, HttpResponseBase
from django.template.response import SimpleTemplateResponse
from django.utils.cache import patch_cache_control
from rest_framework import exceptions
from rest_framework.authentication import BaseAuthentication
from rest_framework.permissions import BasePermission
from rest_framework.request import Empty

from protocol.authorization import bearer_token
from protocol.errors import QuathError
from protocol.service.bodies import HeldAnswer, HeldBody, says_who_may_cache, stated_length
from protocol.service.guard import (
    DEFAULT_MAX_BODY,
    Denied,
    Guard,
    Head,
    asgi_target,
    bearer_challenge,
    identity_of,
    unauthorized,
    wsgi_target,
)
from protocol.service.introspection import Identity, Introspector, Verified, checked_scopes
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
    default_code = "unavailable"
    wait = 5


class _TooLarge(exceptions.APIException):
    status_code = 413
    default_code = "too_large"


class QuathAuthentication(BaseAuthentication):
    """Sets `request.user` to a `DeviceUser`, and `request.auth` to its `Identity`."""

    def authenticate(self, request: "Request") -> tuple[DeviceUser, Identity] | None:
        plain: Any = request._request
        head = _head_of(plain)
        token = bearer_token(head.header("authorization")) or ""
        # A bearer token or a signature of another kind is left to the next authentication class.
        if len(token) != TOKEN_TEXT_SIZE and not (_takes_signatures() and _guard().is_signed(head)):
            return None
        # A view may hand its request on to another, and a signature is good only once.
        if not hasattr(plain, "_quath_identity"):
            try:
                plain._quath_identity = _admit(request, head)
            except Denied as denied:
                raise _in_drf_terms(denied) from None
        return DeviceUser(plain._quath_identity.device_id), plain._quath_identity

    def authenticate_header(self, request: "Request") -> str:
        head = _head_of(request._request)
        return _guard().challenge(head) if _takes_signatures() else bearer_challenge(head)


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


def _head_of(request: HttpRequest) -> Head:
    def target() -> str:
        if scope := getattr(request, "scope", None):
            return asgi_target(scope)
        return wsgi_target(request.META, request.path.encode())

    return Head.of_environ(request.META, target)


def _admit(request: "Request", head: Head) -> Identity:
    guard = _guard()
    admitted = guard.admit(head)
    if isinstance(admitted, Verified):
        _check_body(request, head, guard.max_body)
        if view := (request.parser_context or {}).get("view"):
            _finish_answers_of(view, admitted.answer_key, head.method)
        if admitted.answer_key:
            # Or GZipMiddleware would change the body after it has been signed.
            request.META.pop("HTTP_ACCEPT_ENCODING", None)
    return identity_of(admitted)


def _check_body(wrapped: Any, head: Head, limit: int) -> None:
    """Django has no public way to read a body in pieces and then put it back."""
    request = wrapped._request
    cached = hasattr(request, "_body")
    length = stated_length(str(request.META.get("CONTENT_LENGTH", "")))
    if request._read_started and not cached:
        # What is left of it could match, while the view is given what was read before.
        raise ImproperlyConfigured(
            "A signed request's body was read before it could be checked: list "
            "QuathAuthentication first, and use no middleware that reads request.POST"
        )
    body = HeldBody(head, limit, length)
    weakref.finalize(request, body.close)
    body.fill(BytesIO(request.body).read if cached else request.read, None)
    if not cached:
        request._stream.close()
        request._stream, request._read_started = body.file, False
    # The framing is not signed, and DRF takes a body with no length for none.
    if body.size != (length or 0) and (hasattr(request, "_post") or wrapped._data is not Empty):
        raise unauthorized("The body has been parsed as if it had another length.")
    request.META["CONTENT_LENGTH"] = str(body.size)


def _finish_answers_of(view: Any, answer_key: bytes | None, method: str) -> None:
    """DRF shows an authenticator no answer, but each request has a view object of its own."""
    finalize = view.finalize_response

    def finalize_response(*arguments: Any, **options: Any) -> HttpResponseBase:
        response: HttpResponseBase = finalize(*arguments, **options)
        if answer_key is None:
            if not says_who_may_cache([*response.items()]):
                patch_cache_control(response, private=True)
            return response
        answer = HeldAnswer(answer_key, method)
        if isinstance(response, SimpleTemplateResponse) and not response.is_rendered:
            response.add_post_render_callback(lambda rendered: _sign(rendered, answer))
        else:
            _sign(response, answer)
        return response

    view.finalize_response = finalize_response


def _sign(response: Any, answer: HeldAnswer) -> None:
    answer.fill(response)
    response.status_code, headers, body = answer.signed(response.status_code, [*response.items()])
    for name in list(response.headers):
        del response[name]
    for name, value in headers:
        response[name] = value
    if response.streaming:
        response.streaming_content = [body]
    elif answer.too_long:
        response.content = body


def _in_drf_terms(denied: Denied) -> exceptions.APIException:
    if denied.status is HTTPStatus.UNAUTHORIZED:
        return exceptions.AuthenticationFailed(str(denied), "invalid_token")
    unavailable = denied.status is HTTPStatus.SERVICE_UNAVAILABLE
    return (_CannotCheck if unavailable else _TooLarge)(str(denied))


def _takes_signatures() -> bool:
    options = getattr(settings, "QUATH_INTROSPECTION", None)
    return isinstance(options, Mapping) and options.get("authority") is not None


def _guard() -> Guard:
    options = getattr(settings, "QUATH_INTROSPECTION", None)
    if not isinstance(options, Mapping):
        raise ImproperlyConfigured(
            "QUATH_INTROSPECTION must be a dict of server_url, client_id and client_secret"
        )
    try:
        return _shared_guard(**options)
    except (TypeError, ValueError, QuathError) as error:
        raise ImproperlyConfigured(f"QUATH_INTROSPECTION: {error}") from None


@cache
def _shared_guard(
    authority: str | None = None,
    require_signed: bool = False,
    max_body: int = DEFAULT_MAX_BODY,
    **options: Any,
) -> Guard:
    return Guard(Introspector(**options), authority, require_signed, max_body, logger)
