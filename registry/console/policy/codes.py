"""Permission codes, their scopes, and who may ask for them."""

from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import Count, QuerySet
from django.http import HttpRequest, HttpResponseBase

from registry.console.access import actor_of, paged
from registry.console.admins.base import ConsoleAdmin
from registry.console.admins.lists import Select, column, listed, two_lines
from registry.console.forms import EditForm
from registry.models import Group, Permission
from registry.operations import permissions


class CodeForm(EditForm):
    title = "Change {}"
    explanation = "Tokens that are already issued follow the change at their next check."
    scopes = forms.CharField(
        max_length=permissions.MAX_SCOPES_TEXT,
        help_text="What services are told, with spaces between: readings:write alarms:read.",
    )
    groups = forms.ModelMultipleChoiceField(
        Group.objects.order_by("name"),
        label="Groups that may ask for it",
        required=False,
        widget=forms.CheckboxSelectMultiple,
    )
    #: The groups as first shown. If there were none, Django's hidden initial takes those ticked.
    had = forms.CharField(required=False, widget=forms.HiddenInput)
    unwatched = ("code", "groups", "had", "reason")

    class Meta:
        model = Permission
        fields: tuple[str, ...] = ("scopes", "groups")


class NewCodeForm(CodeForm):
    title, submit, explanation = "Add a permission code", "Add code", ""

    class Meta(CodeForm.Meta):
        fields = ("code", "scopes", "groups")
        help_texts = {"code": "What a device asks for, such as or-telemetry. It cannot change."}
        error_messages = {"code": {"unique": "That code exists. Change it from its own page."}}


@admin.register(Permission)
class CodeAdmin(ConsoleAdmin):
    title = "Permission codes"
    lead = "A device asks for a code, and services are told that code's scopes."
    when_empty = "No codes yet. Without one, a token proves which device it is and has no scope."
    list_display = (
        column("Code", lambda code: two_lines(code, code.scopes), "code"),
        column("Groups", lambda code: listed(code.groups)),
        column("Single devices", lambda code: f"{code.devices:,}", "devices"),
    )
    list_filter = (Select.of("groups", "Group", Group.objects.order_by("name")),)
    search_fields = ("code", "scopes")
    ordering = ("code",)
    add_form, form = NewCodeForm, CodeForm

    def get_queryset(self, request: HttpRequest) -> QuerySet:
        return Permission.objects.annotate(devices=Count("clients")).prefetch_related("groups")

    def details(self, request: HttpRequest, obj: Permission) -> dict[str, Any]:
        return {"page": paged(request, obj.clients.order_by("name", "id"), self.list_per_page)}

    def get_initial(self, request: HttpRequest, obj: Permission) -> dict[str, Any]:
        return {"had": " ".join(str(group.id) for group in obj.groups.all())}

    def save_change(self, request: HttpRequest, form: Any, obj: Any = None) -> HttpResponseBase:
        values, had = form.cleaned_data, form.cleaned_data["had"].split()
        grants = {
            group: wanted
            for group in Group.objects.order_by("id")
            if (wanted := group in values["groups"]) != (str(group.id) in had)
        }
        code, scopes = form.instance.code, values["scopes"].replace(",", " ").split()
        saved = permissions.edit(
            actor_of(request), code, scopes, grants, values["reason"], form.seen
        )
        return self.done(request, f"Saved {code}.", saved)

    save_new = save_change
