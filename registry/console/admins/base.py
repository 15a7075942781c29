"""A ModelAdmin that asks the role what is allowed, and leaves every write to an operation."""

from copy import copy
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core.exceptions import PermissionDenied
from django.core.paginator import Paginator
from django.http import Http404, HttpRequest, HttpResponseBase
from django.shortcuts import redirect
from django.urls import URLPattern, path, reverse
from django.utils import timezone
from django.utils.html import format_html

from registry.console.access import administrator_of, console_view, page, require, submitted
from registry.console.admins.actions import Action
from registry.console.admins.lists import OneScanPaginator, PagedList, ticked
from registry.console.forms import attempt
from registry.console.signing import bind
from registry.roles import Capability

_CHECKBOX = '<input type="checkbox" class="action-select" name="{}" value="{}" aria-label="{}">'


class ConsoleAdmin(admin.ModelAdmin):
    """Read-only, until a subclass gives it one of these:

    - `add_form` and `save_new`
    - `form`, an `EditForm`, and `save_change`
    - `actions` for the list and for one object, or `object_actions` for one alone

    A form has its page's words in `title`, `explanation` and `submit`.
    """

    viewed_with = Capability.VIEW_FLEET
    managed_with = Capability.MANAGE_POLICY
    title: str
    lead, when_empty = "", "There are none yet."
    add_form: Any = None
    #: Fields of `add_form` that a link may fill in.
    prefilled: tuple[str, ...] = ()
    actions: Any = ()
    object_actions: tuple[Action, ...] = ()
    list_per_page = 50
    empty_value_display = ""

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return administrator_of(request).can(self.viewed_with)

    def has_manage_permission(self, request: HttpRequest) -> bool:
        return administrator_of(request).can(self.managed_with)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return bool(self.add_form) and self.has_manage_permission(request)

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return self.form is not forms.ModelForm and self.has_manage_permission(request)

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """This also withholds Django's `delete_selected`, which would go round the operations."""
        return False

    def get_urls(self) -> list[URLPattern]:
        """Django's, less delete and history: removing is an action, and the trail is history."""
        routes = [self.route("", self.changelist_view, "changelist")]
        if self.add_form:
            routes.append(self.route("add/", self.add_view, "add", self.managed_with))
        if self.list_display_links is not None:
            routes += [
                self.route("<object_id>/", self.detail_view, "detail"),
                self.route("<object_id>/change/", self.change_view, "change"),
            ]
        if self.actions or self.object_actions:
            routes.append(self.route("<object_id>/<slug:name>/", self.action_view, "action"))
        return routes

    def route(self, rule: str, view: Any, name: str, needs: Capability | None = None) -> URLPattern:
        guarded = console_view(needs or self.viewed_with)(view)
        return path(rule, guarded, name=f"registry_{self.opts.model_name}_{name}")

    def url(self, obj: Any = None) -> str:
        """Of an object's page, or of the list."""
        name = f"admin:registry_{self.opts.model_name}"
        return reverse(f"{name}_detail", args=[obj.pk]) if obj else reverse(f"{name}_changelist")

    def render(
        self, request: HttpRequest, name: str, title: str, obj: Any = None, **context: Any
    ) -> HttpResponseBase:
        templates = [f"admin/registry/{self.opts.model_name}/{name}.html", f"admin/{name}.html"]
        context = {"model_admin": self, "original": obj, "cancel": self.url(obj), **context}
        return page(request, templates, title, **context)

    def done(self, request: HttpRequest, message: str, obj: Any = None) -> HttpResponseBase:
        messages.success(request, message)
        return redirect(self.url(obj))

    # The list

    def get_changelist(self, request: HttpRequest, **kwargs: Any) -> Any:
        return PagedList

    def lookup_allowed(self, lookup: str, value: str, request: Any = None) -> bool:
        """Django allows any column, with which a list would spell out a password's hash."""
        return any(lookup == getattr(one, "parameter_name", None) for one in self.list_filter)

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> Any:
        if request.method == "POST":
            require(request, self.managed_with)
        add = getattr(self.add_form, "submit", "")
        context = {"title": self.title, "model_admin": self, "add": add, **(extra_context or {})}
        return super().changelist_view(request, context)

    def get_keys(self, listing: PagedList, must_scan: bool = False) -> Paginator:
        must_scan |= bool(listing.query) and not self.search_fields
        kind = OneScanPaginator if must_scan else Paginator
        return kind(listing.queryset.values_list("pk", flat=True), self.list_per_page)

    def action_checkbox(self, obj: Any) -> Any:
        """Django's renders a template for each row, which is a quarter of the page's time."""
        return format_html(_CHECKBOX, ACTION_CHECKBOX_NAME, obj.pk, f"Select {obj}")

    def get_rows(self, request: HttpRequest, keys: Any) -> list[Any]:
        rows = self.get_queryset(request).in_bulk(keys)
        return [rows[key] for key in keys if key in rows]

    def response_action(self, request: Any, queryset: Any, *_: Any) -> Any:
        request.POST, name = request.POST.copy(), ACTION_CHECKBOX_NAME
        request.POST.setlist(name, ticked(self.model, request.POST.getlist(name)))
        return super().response_action(request, queryset)

    def existing_at(self, queryset: Any, moment: Any) -> Any:
        """So that an action which takes minutes takes in nothing that is added meanwhile."""
        return queryset

    # One object

    def get_object(self, request: HttpRequest, object_id: Any, from_field: Any = None) -> Any:
        if obj := super().get_object(request, object_id):
            return obj
        raise Http404

    def detail_view(self, request: HttpRequest, object_id: str) -> HttpResponseBase:
        obj = self.get_object(request, object_id)
        context = {"now": timezone.now(), **self.details(request, obj)}
        return self.render(request, "detail", str(obj), obj, **context)

    def details(self, request: HttpRequest, obj: Any) -> dict[str, Any]:
        return {}

    def action_view(self, request: HttpRequest, object_id: str, name: str) -> Any:
        for action in (*self.object_actions, *self.actions):
            if action.name == name:
                require(request, action.needs or self.managed_with)
                return action.on_one(self, request, self.get_object(request, object_id))
        raise Http404

    def get_initial(self, request: HttpRequest, obj: Any) -> dict[str, Any]:
        """For the object's change form, and the forms of its actions."""
        return {}

    # Adding and changing

    def changeform_view(
        self, request: HttpRequest, object_id: Any = None, *_: Any, add_form: Any = None
    ) -> Any:
        """Django's saves the row itself, and holds SQLite's lock while a password is hashed."""
        obj = self.get_object(request, object_id) if object_id else None
        if obj is None:
            kind, save = add_form or self.add_form, self.save_new
            initial = {name: request.GET[name] for name in self.prefilled if name in request.GET}
        elif self.has_change_permission(request):
            kind, save = self.form, partial(self.save_change, obj=obj)
            initial = self.get_initial(request, obj)
        elif request.method == "POST":
            raise PermissionDenied
        else:
            return self.detail_view(request, object_id)
        # A copy, since validation writes to it.
        form = bind(kind, request, submitted(request), instance=copy(obj), initial=initial)
        return attempt(form, lambda: save(request, form)) or self.render(
            request, "change_form", form.title.format(obj), obj, form=form, words=form
        )

    def save_new(self, request: HttpRequest, form: Any) -> HttpResponseBase | None:
        """Call the operation. Its refusal goes on the form."""
        raise NotImplementedError

    def save_change(self, request: HttpRequest, form: Any, obj: Any) -> HttpResponseBase | None:
        """Call the operation with `form.seen`. None shows the form again."""
        raise NotImplementedError
