"""Groups, and the policy of each. A change is saved only after its effect has been shown."""

import json
from typing import Any, NamedTuple

from django import forms
from django.db.models import Count
from django.db.models.functions import Lower
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import reverse

from registry.console.access import actor_of, console_view, page
from registry.console.policy import submitting
from registry.console.policy.submitting import done, form_page, posted
from registry.errors import OperationError
from registry.formats import durations
from registry.models import DEFAULT_GROUP, Client, Group, phases
from registry.operations import policy
from registry.roles import Capability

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
    "silent_after": (
        "Silent after",
        'How long without contact before a notice. "never" sets no limit.',
    ),
    "audit_every_use": (
        "Record every use of a token",
        "One audit event for each check, where there would be hourly counts. Checks are slower.",
    ),
}
_YES_OR_NO = ("first_cycle", "audit_every_use")


class Change(NamedTuple):
    label: str
    before: str
    after: str


class PolicyForm(forms.Form):
    def __init__(self, group: Group, data: Any) -> None:
        super().__init__(data, initial=policy.texts_of(group))
        for name, (label, help_text) in _FIELDS.items():
            # Only what this person changed is saved, so that a stale page undoes nobody's work.
            options: Any = {"label": label, "help_text": help_text, "show_hidden_initial": True}
            self.fields[name] = (
                forms.ChoiceField(choices=[("yes", "Yes"), ("no", "No")], **options)
                if name in _YES_OR_NO
                else forms.CharField(max_length=40, **options)
            )
        self.fields["reason"] = submitting.reason_field(required=False)

    def clean(self) -> None:
        for name in _FIELDS.keys() & self.cleaned_data.keys():
            try:
                policy.parse({name: self.cleaned_data[name]})
            except OperationError as error:
                self.add_error(name, str(error).replace(name, _FIELDS[name][0], 1))

    def changed_texts(self) -> dict[str, str]:
        return {name: self.cleaned_data[name] for name in self.changed_data if name in _FIELDS}


@console_view(Capability.VIEW_FLEET)
def group_list(request: HttpRequest) -> HttpResponse:
    in_service = Client.objects.filter(phases.IN_SERVICE)
    sizes = dict(in_service.values_list("group").annotate(Count("id")))
    rows = [
        {"group": group, "devices": sizes.get(group.id, 0), "policy": _in_words(group)}
        for group in Group.objects.order_by(Lower("name")).prefetch_related("permissions")
    ]
    return page(request, "console/policy/groups.html", "Groups", rows=rows)


@console_view(Capability.VIEW_FLEET)
def group_page(request: HttpRequest, pk: int) -> HttpResponse:
    group = get_object_or_404(Group, pk=pk)
    words = _in_words(group)
    return page(
        request,
        "console/policy/group.html",
        group.name,
        group=group,
        settings=[(label, words[name], text) for name, (label, text) in _FIELDS.items()],
        devices=group.clients.filter(phases.IN_SERVICE).count(),
        codes=group.permissions.order_by("code"),
        removable=group.name != DEFAULT_GROUP and not group.clients.exists(),
    )


@console_view(Capability.MANAGE_POLICY)
def add_group(request: HttpRequest) -> HttpResponse:
    def add(data: dict[str, Any]) -> HttpResponse:
        group, created = policy.ensure_group(actor_of(request), data["name"])
        if not created:
            raise OperationError(f"A group named {group.name!r} already exists.", "name")
        return done(request, f"Added {group.name}.", "console:group", group.id)

    return form_page(
        request,
        submitting.NameForm(posted(request)),
        add,
        "Add a group",
        explanation="It starts with the standard policy and no permission codes.",
        submit="Add group",
        cancel=reverse("console:groups"),
    )


@console_view(Capability.MANAGE_POLICY)
def edit_policy(request: HttpRequest, pk: int) -> HttpResponse:
    group = get_object_or_404(Group, pk=pk)
    form, review = PolicyForm(group, posted(request)), dict[str, Any]()

    def review_or_save(data: dict[str, Any]) -> HttpResponse | None:
        texts = form.changed_texts()
        values = policy.parse(texts)
        changes = _changes(group, policy.proposed(group, values))
        if not changes:
            return done(request, "Nothing was changed.", "console:group", pk)
        if request.POST.get("reviewed") != json.dumps(values):
            review.update(
                changes=changes, impact=policy.impact(group, values), reviewed=json.dumps(values)
            )
            return None
        policy.set_policy(actor_of(request), group, texts, data["reason"])
        return done(request, "Saved. The policy applies from now.", "console:group", pk)

    return submitting.attempt(form, review_or_save) or page(
        request,
        "console/policy/edit_policy.html",
        f"Change the policy of {group.name}",
        group=group,
        form=form,
        **review,
    )


@console_view(Capability.MANAGE_POLICY)
def remove_group(request: HttpRequest, pk: int) -> HttpResponse:
    group = get_object_or_404(Group, pk=pk)

    def remove(data: dict[str, Any]) -> HttpResponse:
        policy.remove_group(actor_of(request), group, data["reason"])
        return done(request, f"Removed {group.name}.", "console:groups")

    return form_page(
        request,
        submitting.ReasonForm(posted(request)),
        remove,
        f"Remove {group.name}",
        explanation="Its policy and its grants go with it.",
        submit="Remove group",
        danger=True,
        cancel=reverse("console:group", args=[pk]),
    )


def _in_words(group: Group) -> dict[str, str]:
    return {
        name: (
            text if name in (*_YES_OR_NO, "stamps_per_minute") else _duration(group, name)
        ).capitalize()
        for name, text in policy.texts_of(group).items()
    }


def _duration(group: Group, name: str) -> str:
    seconds = getattr(group, name)
    return "no limit" if seconds is None else durations.in_words(seconds)


def _changes(group: Group, proposed: Group) -> list[Change]:
    before, after = _in_words(group), _in_words(proposed)
    return [
        Change(label, before[name], after[name])
        for name, (label, _) in _FIELDS.items()
        if before[name] != after[name]
    ]
