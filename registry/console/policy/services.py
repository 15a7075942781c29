"""The services that may check tokens, and their secrets."""

from datetime import timedelta
from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin
from django.db.models import Q
from django.http import HttpRequest, HttpResponseBase
from django.utils import timezone

from protocol.server.records import DAY
from registry.console.access import actor_of, page
from registry.console.admins.actions import Action, calling
from registry.console.admins.base import ConsoleAdmin
from registry.console.admins.lists import Select, badge, column, mono, two_lines
from registry.console.forms import EditForm, ReasonForm
from registry.formats.times import when
from registry.models import Service
from registry.operations import services

_OVERLAPS = {3600: "1 hour", DAY: "1 day", 7 * DAY: "7 days", 30 * DAY: "30 days"}
_OVERLAPS[0] = "No time: it has leaked"


class HostsForm(EditForm):
    title = "Change the hosts of {}"
    hosts = forms.CharField(
        required=False,
        max_length=20_000,
        help_text="Where devices reach it, such as readings.example.org:8443, with spaces between. "
        "It can verify signed requests to these alone.",
    )

    class Meta:
        model = Service
        fields: tuple[str, ...] = ("hosts",)

    @property
    def listed(self) -> list[str]:
        return str(self.cleaned_data["hosts"]).replace(",", " ").split()


class NewServiceForm(HostsForm):
    title, submit = "Add a service", "Add service"
    explanation = "It gets an ID and a secret, with which it asks whether a token is good."
    reason: Any = None

    class Meta(HostsForm.Meta):
        fields = ("name", "hosts")


class RotationForm(ReasonForm):
    overlap = forms.TypedChoiceField(
        choices=_OVERLAPS, coerce=int, initial=DAY, label="The present secret keeps working for"
    )
    last_rotation = forms.DateTimeField(required=False, widget=forms.HiddenInput)
    field_order = ["overlap"]


def _secret_page(request: HttpRequest, service: Service, secret: str) -> HttpResponseBase:
    shown: Any = {"service": service, "secret": secret, "now": timezone.now()}
    shown["endpoint"] = f"{settings.QUATH_URL}/api/v1/introspect"
    return page(request, "console/policy/service_secret.html", f"Credentials of {service}", **shown)


def _rotate(request: HttpRequest, service: Service, form: RotationForm) -> HttpResponseBase:
    values = form.cleaned_data
    service.old_secret_expires_at = values["last_rotation"]
    overlap = timedelta(seconds=values["overlap"])
    secret = services.rotate_secret(actor_of(request), service, overlap, values["reason"])
    return _secret_page(request, service, secret)


@admin.register(Service)
class ServiceAdmin(ConsoleAdmin):
    title = "Services"
    lead = "The systems that may ask whether a device's token is good."
    when_empty = (
        "No services yet. Add one for each system that your devices talk to. "
        "One that sits behind a proxy which uses Quath's gate needs none."
    )
    list_display = (
        column("Service", lambda one: two_lines(one, ", ".join(one.hosts.split())), "name"),
        column("State", lambda s: badge("Enabled", "good") if s.is_active else badge("Disabled")),
        column("Added", lambda service: when(service.created_at), "created_at"),
        column("Client ID", lambda service: mono(service.id)),
    )
    list_filter = (Select.yes_or_no("enabled", "Enabled", lambda: Q(is_active=True)),)
    search_fields = ("name", "id", "hosts")
    ordering = ("-is_active", "name")
    add_form, form = NewServiceForm, HostsForm
    actions = (
        Action(
            "enable",
            "Enable",
            "Its secret works again.",
            calling(services.set_active, active=True),
            "enabled",
            watched=("is_active",),
        ),
        Action(
            "disable",
            "Disable",
            "It can no longer check tokens, so it will turn every device away.",
            calling(services.set_active, active=False),
            "disabled",
            danger=True,
        ),
    )
    object_actions = (
        Action(
            "secret",
            "Replace secret",
            "Both secrets work for a while, so that the service can be changed over. "
            "Any secret before the present one stops at once.",
            _rotate,
            form=RotationForm,
        ),
    )

    def get_initial(self, request: HttpRequest, obj: Service) -> dict[str, Any]:
        return {
            "last_rotation": obj.old_secret_expires_at and obj.old_secret_expires_at.isoformat()
        }

    def save_new(self, request: HttpRequest, form: NewServiceForm) -> HttpResponseBase:
        added = services.add(actor_of(request), form.cleaned_data["name"], form.listed)
        return _secret_page(request, *added)

    def save_change(self, request: HttpRequest, form: HostsForm, obj: Service) -> Any:
        if "hosts" not in form.seen:
            return self.done(request, "Nothing was changed.", obj)
        obj.hosts = form.seen["hosts"]
        services.set_hosts(actor_of(request), obj, form.listed, form.cleaned_data["reason"])
        return self.done(request, f"Saved {obj}.", obj)
