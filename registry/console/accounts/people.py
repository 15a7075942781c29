"""Everybody who may act on the fleet, and what an Owner can do about them."""

from datetime import timedelta
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.db.models import Q, QuerySet
from django.db.models.functions import Lower
from django.http import HttpRequest, HttpResponseBase
from django.shortcuts import redirect
from django.urls import URLPattern
from django.views.decorators.http import require_POST

from registry.accounts import links, lockout
from registry.console.access import actor_of, page, paged
from registry.console.accounts.forms import ROLE_SUMMARIES
from registry.console.admins.actions import Action, calling
from registry.console.admins.base import ConsoleAdmin
from registry.console.admins.lists import Select, badge, column, two_lines
from registry.console.forms import EditForm, ReasonField, checked
from registry.console.signing import ConfirmingForm
from registry.errors import NotAllowed, OperationError
from registry.formats.times import ago
from registry.models import Administrator, Key
from registry.models.accounts import Invitation
from registry.operations import administrators, invitations, key_approvals
from registry.roles import Capability, Role

_ROLES = {role.value: f"{role.label}: {text}" for role, text in ROLE_SUMMARIES.items()}


class ConfirmedForm(ConfirmingForm):
    reason = ReasonField(required=False)


class ApprovalForm(ConfirmedForm):
    fingerprint = forms.CharField(
        label="Fingerprint of the key",
        help_text="They see theirs under Your account.",
        widget=forms.TextInput({"readonly": True, "class": "mono"}),
    )
    field_order = ["fingerprint"]


class PersonForm(ConfirmingForm, forms.ModelForm):
    role = forms.ChoiceField(choices=_ROLES, widget=forms.RadioSelect, initial=Role.REGISTRAR)

    class Meta:
        model = Administrator
        fields: tuple[str, ...] = ("role",)


class RoleForm(PersonForm, EditForm):
    title, submit = "Change the role of {}", "Change role"
    explanation = "The new role applies from their next click."


class InviteForm(PersonForm):
    """Whoever sees a link can get a signing key, so making one needs the password."""

    title, submit = "Invite a colleague", "Make the link"
    explanation = "You will get a link to pass on. They choose their own password."

    class Meta(PersonForm.Meta):
        fields = ("name", "role")
        help_texts = {"name": "They will sign in with it."}
        widgets = {"name": forms.TextInput({"autocapitalize": "none", "autocomplete": "off"})}

    def clean_name(self) -> Any:
        checked(administrators.require_free, self.cleaned_data["name"])
        return self.cleaned_data["name"]


def _state(person: Any) -> str:
    if not person.is_active:
        return badge("Disabled")
    if not person.role:
        return badge("No role")
    if person.pending_key_id:
        return badge("Key awaits approval", "warning")
    if person.needs_passphrase:
        return badge("No signing key")
    if not person.key_id and not person.issuer:
        return badge("Reset", "warning")
    return badge("Locked out", "bad") if person.is_locked else badge("Active", "good")


def _role(person: Administrator) -> str:
    kind = "By single sign-on" if person.issuer else "Holds their own key" * person.holds_own_key
    return two_lines(person.get_role_display() or "None", kind)


def _second_factor(person: Administrator) -> str:
    return "The provider's" if person.issuer else "On" if person.second_factor_since else "Off"


def _link_page(request: HttpRequest, name: str, link: str, lifetime: str) -> HttpResponseBase:
    title = f"Send this link to {name}"
    return page(request, "console/accounts/link.html", title, link=link, lifetime=lifetime)


def _renew(operation: Any, request: HttpRequest, person: Administrator, form: Any) -> Any:
    link = operation(actor_of(request), person, form.cleaned_data["reason"])
    if link is None:
        return True
    hours = links.RESET_LIFETIME // timedelta(hours=1)
    return _link_page(request, person.name, link, f"{hours} hours")


@admin.register(Administrator)
class PersonAdmin(ConsoleAdmin):
    title = "People"
    lead = "Everybody who can sign in, or register devices with a key of their own."
    viewed_with, managed_with = Capability.VIEW_PEOPLE, Capability.MANAGE_PEOPLE
    list_display = (
        column("Name", str, Lower("name")),
        column("Role", _role, "role"),
        column("State", _state, "is_active"),
        column("Two-factor", _second_factor),
        column("Last sign-in", lambda person: ago(person.last_login), "last_login"),
    )
    list_filter = (
        Select.of("role", "Role", Role.choices),
        Select.yes_or_no("enabled", "Enabled", lambda: Q(is_active=True)),
        Select.yes_or_no("own_key", "Holds their own key", lambda: Q(holds_own_key=True)),
        Select.yes_or_no("waiting", "Key awaits approval", lambda: Q(pending_key__isnull=False)),
    )
    search_fields = ("name",)
    ordering = ("-is_active", "holds_own_key", Lower("name"))
    add_form, form = InviteForm, RoleForm
    actions = (
        Action(
            "disable",
            "Disable",
            "Their sessions and signing key stop working at once, for good. The devices that they "
            "registered keep working, and their page lists them for you to review.",
            calling(administrators.disable),
            "disabled",
            form=ConfirmedForm,
            danger=True,
        ),
    )
    object_actions = (
        Action(
            "approve",
            "Approve key",
            "With it they can register devices, and an Owner can also let others in. Whoever "
            "controls single sign-on can pose as anybody, so first ask them, in person or by "
            "phone, whether they chose a passphrase themselves. If they did not, reset them.",
            calling(key_approvals.approve),
            "their signing key is approved",
            form=ApprovalForm,
        ),
        Action(
            "enable",
            "Enable",
            "For a local account, you will get a link with which they choose a new password.",
            partial(_renew, administrators.enable),
            "enabled. They can use single sign-on again",
            form=ConfirmedForm,
        ),
        Action(
            "reset",
            "Reset",
            "For a forgotten password or passphrase, or a lost phone. Those, their sessions and "
            "their signing key stop working at once. For a local account, you will get a link "
            "with which they make new ones.",
            partial(_renew, administrators.reset),
            "reset. They can sign in and choose a new passphrase",
            form=ConfirmedForm,
            danger=True,
        ),
    )

    def get_urls(self) -> list[URLPattern]:
        rule, view = "invitations/<int:pk>/cancel/", require_POST(lambda r, pk: self.cancel(r, pk))
        return [self.route(rule, view, "cancel", self.managed_with), *super().get_urls()]

    def get_queryset(self, request: HttpRequest) -> QuerySet:
        return Administrator.objects.annotate(is_locked=Q(id__in=lockout.locked_ids()))

    def get_initial(self, request: HttpRequest, obj: Administrator) -> dict[str, Any]:
        return {"fingerprint": obj.pending_key.fingerprint} if obj.pending_key else {}

    def invitations(self) -> QuerySet[Invitation]:
        return links.live().filter(purpose=Invitation.Purpose.JOIN).order_by("created_at")

    def details(self, request: HttpRequest, obj: Administrator) -> dict[str, Any]:
        devices = obj.clients.order_by("-registered_at", "id")
        return {
            "state": _state(obj),
            "second_factor": _second_factor(obj),
            "keys": Key.objects.filter(owner=obj.pk).order_by("-installed_at"),
            "devices": paged(request, devices, self.list_per_page),
            "lock_minutes": lockout.MINUTES,
        }

    def save_new(self, request: HttpRequest, form: InviteForm) -> HttpResponseBase:
        name, role = form.cleaned_data["name"], form.cleaned_data["role"]
        link = invitations.invite(actor_of(request), name, role)
        return _link_page(request, name, link, f"{links.LIFETIME.days} days")

    def save_change(self, request: HttpRequest, form: RoleForm, obj: Administrator) -> Any:
        role, reason = form.cleaned_data["role"], form.cleaned_data["reason"]
        if form.seen:
            administrators.set_role(actor_of(request), obj, role, reason, form.seen)
        answer = self.done(request, f"The role of {obj} is {obj.get_role_display()}.", obj)
        return redirect("console:account") if obj == request.user else answer

    def cancel(self, request: HttpRequest, pk: int) -> HttpResponseBase:
        try:
            if not (invitation := self.invitations().filter(pk=pk).first()):
                raise OperationError(invitations.DEAD_LINK)
            invitations.cancel(actor_of(request), invitation)
        except NotAllowed:
            raise
        except OperationError as error:
            messages.error(request, str(error))
            return redirect(self.url())
        return self.done(request, f"The link for {invitation.name} no longer works.")
