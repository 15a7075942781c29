"""The keys with which other systems call the management API."""

from datetime import timedelta

from django import forms
from django.conf import settings
from django.contrib import admin
from django.db.models import F
from django.http import HttpRequest, HttpResponseBase
from django.utils import timezone

from registry.console.access import actor_of, page
from registry.console.admins.actions import Action, calling
from registry.console.admins.base import ConsoleAdmin
from registry.console.admins.lists import Select, badge, column
from registry.console.signing import ConfirmingForm
from registry.formats.times import ago, when
from registry.models import ApiKey
from registry.models.api_keys import in_force
from registry.operations import api_keys
from registry.roles import Capability, Role

_SOON = timedelta(days=30)
_ROLES = {
    Role.AUDITOR: "Auditor: reads devices, policy and the audit trail.",
    Role.REGISTRAR: "Registrar: reads devices and policy, and acts on devices.",
    Role.OWNER: "Owner: all of that, and changes groups and permission codes.",
}


class NewKeyForm(ConfirmingForm, forms.ModelForm):
    """A key outlasts the session that made it, so making one needs the password."""

    title, submit = "Add an API key", "Add API key"
    explanation = "No key can sign for a device, or manage people, services or other keys."
    role = forms.ChoiceField(choices=_ROLES, widget=forms.RadioSelect, initial=Role.AUDITOR)
    expires = forms.CharField(
        max_length=40,
        initial=api_keys.DEFAULT_LIFETIME,
        help_text="A duration such as 90d, or its last day such as 2027-03-31.",
    )

    class Meta:
        model = ApiKey
        fields = ("name", "role")
        help_texts = {"name": "The system that will use it. The audit trail shows this name."}


def _state(key: ApiKey) -> str:
    if key.state != "active":
        return badge(key.state.capitalize())
    is_due = key.expires_at < timezone.now() + _SOON
    return badge("Expires soon", "warning") if is_due else badge("Active", "good")


@admin.register(ApiKey)
class ApiKeyAdmin(ConsoleAdmin):
    title = "API keys"
    lead = "With one of these, another system can look up devices and act on them."
    when_empty = "No API keys yet. Add one for each system that is to use the management API."
    viewed_with, managed_with = Capability.VIEW_PEOPLE, Capability.MANAGE_PEOPLE
    list_display = (
        column("Name", str, "name"),
        column("State", _state),
        column("Role", ApiKey.get_role_display, "role"),
        column("Expires", lambda key: when(key.expires_at), "expires_at"),
        column("Last used", lambda key: ago(key.last_used_at), "last_used_at"),
    )
    list_filter = (
        Select.of("role", "Role", Role.choices),
        Select.yes_or_no("active", "Active", lambda: in_force(timezone.now())),
    )
    search_fields = ("name", "id")
    ordering = (F("revoked_at").desc(nulls_first=True), "name")
    add_form = NewKeyForm
    actions = (
        Action(
            "revoke",
            "Revoke",
            "Its next request is refused, and this cannot be undone.",
            calling(api_keys.revoke),
            "revoked",
            "already revoked",
            danger=True,
        ),
    )

    def details(self, request: HttpRequest, obj: ApiKey) -> dict[str, str]:
        return {"state": _state(obj)}

    def save_new(self, request: HttpRequest, form: NewKeyForm) -> HttpResponseBase:
        values = [form.cleaned_data[name] for name in ("name", "role", "expires")]
        key, text = api_keys.add(actor_of(request), *values)
        template, endpoint = "console/policy/api_key.html", f"{settings.QUATH_URL}/api/v1/manage"
        return page(request, template, f"API key of {key}", key=key, text=text, endpoint=endpoint)
