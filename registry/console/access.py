"""Who may open a page."""

from collections.abc import Callable
from functools import wraps
from typing import Any, cast

from django.contrib import admin
from django.core.exceptions import PermissionDenied
from django.core.paginator import Page, Paginator
from django.http import HttpRequest, HttpResponseBase, QueryDict
from django.template.response import TemplateResponse
from django.views.decorators.debug import sensitive_post_parameters

from registry.errors import NotAllowed
from registry.events.actors import Actor, administrator_actor
from registry.events.origins import origin_of
from registry.models import Administrator
from registry.roles import Capability

View = Callable[..., HttpResponseBase]


def administrator_of(request: HttpRequest) -> Administrator:
    """For a request that `console_view` or the admin site has let in."""
    return cast(Administrator, request.user)


def actor_of(request: HttpRequest) -> Actor:
    return administrator_actor(administrator_of(request), origin_of(request.META))


def submitted(request: HttpRequest) -> QueryDict | None:
    return request.POST if request.method == "POST" else None


def paged(request: HttpRequest, rows: Any, size: int) -> Page:
    return Paginator(rows, size).get_page(request.GET.get("page"))


def require(request: HttpRequest, capability: Capability) -> None:
    if not administrator_of(request).can(capability):
        raise PermissionDenied(f"You may not {capability}.")


def console_view(capability: Capability) -> Callable[[View], View]:
    """Signed in, with that capability, CSRF-checked and never cached."""

    def decorate(view: View) -> View:
        @wraps(view)
        def guarded(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
            require(request, capability)
            try:
                return view(request, *args, **kwargs)
            except NotAllowed as error:
                raise PermissionDenied(str(error)) from error

        return admin.site.admin_view(sensitive_post_parameters()(guarded))

    return decorate


def page(
    request: HttpRequest,
    template: str | list[str],
    title: str,
    status: int = 200,
    **context: object,
) -> TemplateResponse:
    context = {**admin.site.each_context(request), "title": title, **context}
    return TemplateResponse(request, template, context, status=status)
