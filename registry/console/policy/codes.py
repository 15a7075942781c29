"""Permission codes, their scopes, and who may ask for them."""

from typing import Any

from django import forms
from django.core.paginator import Paginator
from django.db import transaction
from django.db.models import Count
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import reverse

from registry.console.access import actor_of, console_view, page
from registry.console.policy.submitting import done, form_page, posted, reason_field
from registry.errors import OperationError
from registry.models import Group, Permission
from registry.operations import permissions
from registry.roles import Capability

DEVICES_A_PAGE = 50


class CodeForm(forms.Form):
    code = forms.CharField(
        max_length=15, help_text="What a device asks for, such as or-telemetry. It cannot change."
    )
    scopes = forms.CharField(
        max_length=permissions.MAX_SCOPES_TEXT,
        help_text="What services are told, with spaces between: readings:write alarms:read.",
        show_hidden_initial=True,
    )
    groups = forms.ModelMultipleChoiceField(
        Group.objects.order_by("name"),
        label="Groups that may ask for it",
        required=False,
        widget=forms.CheckboxSelectMultiple,
    )
    #: The groups that had it when the page was made, so that a stale page undoes nobody's work.
    had = forms.CharField(required=False, widget=forms.HiddenInput)
    reason = reason_field(required=False)


@console_view(Capability.VIEW_FLEET)
def code_list(request: HttpRequest) -> HttpResponse:
    codes = Permission.objects.annotate(devices=Count("clients")).prefetch_related("groups")
    return page(
        request, "console/policy/codes.html", "Permission codes", codes=codes.order_by("code")
    )


@console_view(Capability.VIEW_FLEET)
def code_page(request: HttpRequest, pk: int) -> HttpResponse:
    permission = get_object_or_404(Permission, pk=pk)
    devices = Paginator(permission.clients.order_by("name", "id"), DEVICES_A_PAGE)
    return page(
        request,
        "console/policy/code.html",
        permission.code,
        permission=permission,
        groups=permission.groups.order_by("name"),
        page=devices.get_page(request.GET.get("page")),
    )


@console_view(Capability.MANAGE_POLICY)
def add_code(request: HttpRequest) -> HttpResponse:
    def add(data: dict[str, Any]) -> HttpResponse:
        if Permission.objects.filter(code=data["code"]).exists():
            raise OperationError("That code exists. Change it from its own page.", "code")
        return _save(request, data, _scopes(data))

    cancel, form = reverse("console:permissions"), CodeForm(posted(request))
    return form_page(request, form, add, "Add a permission code", submit="Add code", cancel=cancel)


@console_view(Capability.MANAGE_POLICY)
def edit_code(request: HttpRequest, pk: int) -> HttpResponse:
    permission = get_object_or_404(Permission, pk=pk)
    granted = list(permission.groups.values_list("id", flat=True))
    initial = {"scopes": permission.scopes, "groups": granted, "had": " ".join(map(str, granted))}
    form = CodeForm(posted(request), initial=initial)
    del form.fields["code"]

    def edit(data: dict[str, Any]) -> HttpResponse:
        scopes = _scopes(data) if "scopes" in form.changed_data else permission.scopes.split()
        return _save(request, data | {"code": permission.code}, scopes)

    return form_page(
        request,
        form,
        edit,
        f"Change {permission.code}",
        explanation="Tokens that are already issued follow the change at their next check.",
        cancel=reverse("console:permission", args=[pk]),
    )


def _scopes(data: dict[str, Any]) -> list[str]:
    return str(data["scopes"]).replace(",", " ").split()


def _save(request: HttpRequest, data: dict[str, Any], scopes: list[str]) -> HttpResponse:
    actor, reason, had = actor_of(request), data["reason"], data["had"].split()
    with transaction.atomic():
        permission = permissions.define(actor, data["code"], scopes, reason)
        for group in Group.objects.order_by("id"):
            if (wanted := group in data["groups"]) != (str(group.id) in had):
                permissions.set_grant(actor, permission, group, wanted, reason)
    return done(request, f"Saved {permission.code}.", "console:permission", permission.id)
