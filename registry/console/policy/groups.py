"""Groups, and the policy of each. A change is saved only after its effect has been shown."""

import json
from typing import Any

from django import forms
from django.contrib import admin
from django.db.models import Func, IntegerField, OuterRef, QuerySet
from django.db.models.functions import Lower
from django.http import HttpRequest, HttpResponseBase
from django.utils.html import format_html

from registry.console.access import actor_of
from registry.console.admins.actions import Action, calling
from registry.console.admins.base import ConsoleAdmin
from registry.console.admins.lists import Select, column, listed
from registry.console.forms import EditForm
from registry.console.navigation import list_url
from registry.errors import OperationError
from registry.formats import durations
from registry.inventory import bearers
from registry.models import DEFAULT_GROUP, Client, Group, Permission, phases
from registry.operations import policy

_FIELDS = {
    "key_lifetime": ("Key lifetime", "After this, a device replaces its key by itself."),
    "warning_period": ("Warning period", "How long before it expires or lapses a key is flagged."),
    "cycle_grace": (
        "Grace after expiry",
        'How long an expired key can still be renewed. "never" sets no limit.',
    ),
    "claim_window": (
        "Claim window",
        'How long a new credential waits to be used. "never" sets no limit.',
    ),
    "first_cycle": (
        "Replace a delivered key at first contact",
        "A copied credential is then worthless once the device has been online.",
    ),
    "token_lifetime": ("Token lifetime", "It applies to tokens issued from now on."),
    "stamps_per_minute": ("Tokens a minute", "The most that one device may get."),
    "cycles_per_day": (
        "Key cycles a day",
        "The most that one device may make by choice. A required cycle is never refused.",
    ),
    "silent_after": (
        "Silent after",
        'How long without contact before a notice. "never" sets no limit.',
    ),
    "audit_every_use": (
        "Record every use of a token",
        "One audit event for each check, where there would be hourly counts. Checks are slower.",
    ),
    "require_signed": (
        "Require signed requests",
        "A token shown as a bearer is refused, and revoked.",
    ),
}


class NewGroupForm(forms.ModelForm):
    title, submit = "Add a group", "Add group"
    explanation = "It starts with the standard policy and no permission codes."

    class Meta:
        model = Group
        fields = ("name",)


class PolicyForm(EditForm):
    title = "Change the policy of {}"
    #: What the change would do, while it waits to be confirmed.
    review: dict[str, Any] | None = None

    class Meta:
        model = Group
        fields = ()
        # These are typed as text, which `policy.parse` validates.
        exclude = tuple(_FIELDS)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name, (label, help_text) in _FIELDS.items():
            options: Any = {"label": label, "help_text": help_text, "show_hidden_initial": True}
            self.fields[name] = (
                forms.ChoiceField(choices=[("yes", "Yes"), ("no", "No")], **options)
                if isinstance(getattr(self.instance, name), bool)
                else forms.CharField(max_length=40, **options)
            )
        self.order_fields(list(_FIELDS))

    def clean(self) -> None:
        for name in _FIELDS.keys() & self.cleaned_data.keys():
            try:
                policy.parse({name: self.cleaned_data[name]})
            except OperationError as error:
                self.add_error(name, str(error).replace(name, _FIELDS[name][0], 1))


def _in_words(group: Group, name: str) -> str:
    value, text = getattr(group, name), policy.texts_of(group)[name]
    if value is None:
        return "No limit"
    return text.capitalize() if text.isdigit() or text.isalpha() else durations.in_words(value)


def _setting(label: str, name: str) -> Any:
    return column(label, lambda group: _in_words(group, name), name)


def _size(group: Any) -> str:
    link = '<a href="{}">{}<span class="unseen"> in {}</span></a>'
    return format_html(link, list_url(group=group.id), f"{group.size:,}", group)


@admin.register(Group)
class GroupAdmin(ConsoleAdmin):
    title = "Groups"
    lead = "A group sets how long its devices' keys and tokens last, and what they may ask for."
    list_display = (
        column("Group", str, Lower("name")),
        column("Devices", _size, "size"),
        _setting("Key lifetime", "key_lifetime"),
        _setting("Grace", "cycle_grace"),
        _setting("Token lifetime", "token_lifetime"),
        column("Permission codes", lambda group: listed(group.permissions)),
    )
    list_filter = (Select.of("permissions", "Code", Permission.objects.order_by("code")),)
    search_fields = ("name",)
    ordering = (Lower("name"),)
    add_form, form = NewGroupForm, PolicyForm
    actions = (
        Action(
            "remove",
            "Remove",
            "Its policy and grants go too.",
            calling(policy.remove_group),
            "removed",
            danger=True,
        ),
    )

    def get_queryset(self, request: HttpRequest) -> QuerySet:
        devices = Client.objects.filter(phases.IN_SERVICE, group=OuterRef("id"))
        size = devices.values(count=Func("id", function="COUNT", output_field=IntegerField()))
        return Group.objects.annotate(size=size).prefetch_related("permissions")

    def details(self, request: HttpRequest, obj: Group) -> dict[str, Any]:
        return {
            "settings": [(*words, _in_words(obj, name)) for name, words in _FIELDS.items()],
            "share": bearers.share(obj.clients.all()),
            "senders": bearers.senders(obj.clients.all()),
            "removable": obj.name != DEFAULT_GROUP and not obj.clients.exists(),
        }

    def get_initial(self, request: HttpRequest, obj: Group) -> dict[str, Any]:
        return policy.texts_of(obj)

    def save_new(self, request: HttpRequest, form: NewGroupForm) -> HttpResponseBase:
        group, created = policy.ensure_group(actor_of(request), form.cleaned_data["name"])
        if not created:
            raise OperationError(f"A group named {group.name!r} already exists.", "name")
        return self.done(request, f"Added {group.name}.", group)

    def save_change(self, request: HttpRequest, form: PolicyForm, obj: Group) -> Any:
        group, texts = obj, {name: form.cleaned_data[name] for name in form.seen}
        values, present = policy.parse(texts), policy.texts_of(group)
        changes = [
            (label, _in_words(group, name), _in_words(policy.proposed(group, values), name))
            for name, (label, _) in _FIELDS.items()
            if name in values and values[name] != getattr(group, name)
        ]
        if not changes:
            return self.done(request, "Nothing was changed.", group)
        # The effect depends on the whole policy, so any change to it calls for a new review.
        if request.POST.get("reviewed") != (reviewed := json.dumps([values, present])):
            starts_signing = values.get("require_signed") and not group.require_signed
            form.review = {
                "changes": changes,
                "impact": policy.impact(group, values),
                "senders": starts_signing and bearers.senders(group.clients.all()),
                "of": reviewed,
            }
            return None
        policy.set_policy(actor_of(request), group, texts, form.cleaned_data["reason"], present)
        return self.done(request, "Saved. The policy applies from now.", group)
