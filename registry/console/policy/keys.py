"""The server's signing keys, and their rotation."""

from typing import Any

from django.conf import settings
from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.urls import reverse

from registry.console.access import actor_of, console_view, page
from registry.console.policy.submitting import ReasonForm, done, form_page, posted
from registry.models import ServerKey
from registry.operations import server_keys
from registry.roles import Capability

RETIRED_A_PAGE = 30


@console_view(Capability.VIEW_FLEET)
def key_list(request: HttpRequest) -> HttpResponse:
    keys = ServerKey.objects.select_related("key").defer("endorsement", "key__raw")
    retired = Paginator(keys.filter(current=False).order_by("-id"), RETIRED_A_PAGE)
    return page(
        request,
        "console/policy/server_keys.html",
        "Server keys",
        current=keys.filter(current=True).order_by("suite"),
        enabled=[suite.id for suite in settings.QUATH_SUITES],
        page=retired.get_page(request.GET.get("page")),
    )


@console_view(Capability.MANAGE_KEYS)
def rotate(request: HttpRequest) -> HttpResponse:
    def act(data: dict[str, Any]) -> HttpResponse:
        server_keys.rotate(actor_of(request), data["reason"])
        return done(request, "The server has new keys.", "console:server_keys")

    return form_page(
        request,
        ReasonForm(posted(request)),
        act,
        "Rotate the server's keys",
        explanation="Each old key vouches for its successor, and is then erased. Devices follow by "
        "themselves, however long they have been off, and tokens and unused credentials stay good. "
        "If a key was stolen, this is not enough: re-enrol the devices as well.",
        submit="Rotate keys",
        cancel=reverse("console:server_keys"),
    )
