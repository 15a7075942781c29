"""The services that may check tokens, and their secrets."""

from datetime import timedelta
from typing import Any
from uuid import UUID

from django import forms
from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import reverse
from django.utils import timezone

from protocol.server.records import DAY
from registry.console.access import actor_of, console_view, page
from registry.console.policy import submitting
from registry.console.policy.submitting import done, form_page, posted
from registry.errors import OperationError
from registry.models import Service
from registry.operations import services
from registry.roles import Capability

_OVERLAPS = [
    (3600, "1 hour"),
    (DAY, "1 day"),
    (7 * DAY, "7 days"),
    (30 * DAY, "30 days"),
    (0, "No time: it has leaked"),
]


class RotationForm(forms.Form):
    overlap = forms.TypedChoiceField(
        choices=_OVERLAPS, coerce=int, initial=DAY, label="The present secret keeps working for"
    )
    reason = submitting.reason_field()
    last_rotation = forms.CharField(required=False, widget=forms.HiddenInput)


@console_view(Capability.VIEW_FLEET)
def service_list(request: HttpRequest) -> HttpResponse:
    listed = Service.objects.order_by("-is_active", "name")
    return page(
        request, "console/policy/services.html", "Services", services=listed, now=timezone.now()
    )


@console_view(Capability.MANAGE_POLICY)
def add_service(request: HttpRequest) -> HttpResponse:
    return form_page(
        request,
        submitting.NameForm(posted(request)),
        lambda data: _secret_page(request, *services.add(actor_of(request), data["name"])),
        "Add a service",
        explanation="It gets an ID and a secret, with which it asks whether a token is good.",
        submit="Add service",
        cancel=reverse("console:services"),
    )


@console_view(Capability.MANAGE_POLICY)
def rotate_secret(request: HttpRequest, pk: UUID) -> HttpResponse:
    service = get_object_or_404(Service, pk=pk)
    old_until = service.old_secret_expires_at
    last_rotation = old_until.isoformat() if old_until else ""

    def rotate(data: dict[str, Any]) -> HttpResponse:
        # A second rotation, from a reload, would cut off the secret that is still in use.
        if data["last_rotation"] != last_rotation:
            raise OperationError(
                "The secret has been replaced since this form was opened, and is not shown again. "
                "To replace it once more, start from Services."
            )
        overlap = timedelta(seconds=data["overlap"])
        secret = services.rotate_secret(actor_of(request), service, overlap, data["reason"])
        service.refresh_from_db()
        return _secret_page(request, service, secret)

    explanation = "Both secrets work for a while, so that the service can be changed over."
    if old_until and old_until > timezone.now():
        explanation += " The secret before the present one still works, and will stop at once."
    return form_page(
        request,
        RotationForm(posted(request), initial={"last_rotation": last_rotation}),
        rotate,
        f"Replace the secret of {service.name}",
        explanation=explanation,
        submit="Replace secret",
        cancel=reverse("console:services"),
    )


@console_view(Capability.MANAGE_POLICY)
def set_active(request: HttpRequest, pk: UUID, active: bool) -> HttpResponse:
    service, verb = get_object_or_404(Service, pk=pk), "Enable" if active else "Disable"

    def change(data: dict[str, Any]) -> HttpResponse:
        services.set_active(actor_of(request), service, active, data["reason"])
        return done(request, f"{verb}d {service.name}.", "console:services")

    return form_page(
        request,
        submitting.ReasonForm(posted(request)),
        change,
        f"{verb} {service.name}",
        explanation="Its secret works again."
        if active
        else "It can no longer check tokens, so it will turn every device away.",
        submit=verb,
        danger=not active,
        cancel=reverse("console:services"),
    )


def _secret_page(request: HttpRequest, service: Service, secret: str) -> HttpResponse:
    return page(
        request,
        "console/policy/service_secret.html",
        f"Credentials of {service.name}",
        service=service,
        secret=secret,
        endpoint=f"{settings.QUATH_URL}/api/v1/introspect",
        now=timezone.now(),
    )
