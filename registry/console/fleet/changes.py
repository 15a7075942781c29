"""The pages that change one device. Each asks for a reason."""

from collections.abc import Callable
from uuid import UUID

from django import forms
from django.contrib import messages
from django.http import Http404, HttpRequest, HttpResponseBase
from django.shortcuts import get_object_or_404, redirect

from registry.console.access import actor_of, console_view, page, submitted
from registry.console.fleet.actions import ACTIONS, DeviceAction
from registry.console.fleet.credentials import credential_page
from registry.console.fleet.forms import EditForm, ReasonForm, ReenrolForm, show_error
from registry.errors import OperationError
from registry.models import Client, Permission
from registry.operations import devices, enrolment, permissions
from registry.roles import Capability


class GrantForm(ReasonForm):
    code = forms.ModelChoiceField(
        Permission.objects.order_by("code"), to_field_name="code", empty_label="Choose a code"
    )
    field_order = ["code"]


class OneReenrolForm(ReenrolForm):
    #: How many there had been when the form was drawn, so that a reload issues nothing.
    count = forms.IntegerField(widget=forms.HiddenInput)


def action_named(name: str) -> DeviceAction:
    if name not in ACTIONS:
        raise Http404
    return ACTIONS[name]


@console_view(Capability.MANAGE_DEVICES)
def act(request: HttpRequest, pk: UUID, name: str) -> HttpResponseBase:
    device, action = get_object_or_404(Client, id=pk), action_named(name)
    if action.form is ReenrolForm:
        return _reenrol(request, device, action)
    form = action.form(submitted(request), initial={"group": device.group.name})
    return _confirm(
        request, device, form, action, lambda: action.run(actor_of(request), pk, form.cleaned_data)
    )


@console_view(Capability.MANAGE_DEVICES)
def revoke_token(request: HttpRequest, pk: UUID, token_id: int) -> HttpResponseBase:
    device, form = get_object_or_404(Client, id=pk), ReasonForm(submitted(request))
    action = ACTIONS["revoke"]._replace(label="Revoke token", done="token revoked")

    def revoke() -> bool:
        return devices.revoke_tokens(actor_of(request), pk, form.cleaned_data["reason"], token_id)

    return _confirm(request, device, form, action, revoke)


@console_view(Capability.MANAGE_DEVICES)
def edit(request: HttpRequest, pk: UUID) -> HttpResponseBase:
    device = get_object_or_404(Client, id=pk)
    initial = {name: getattr(device, name) for name in ("name", "serial", "model", "location")}
    form = EditForm(submitted(request), initial=initial | {"group": device.group.name})
    explanation = "A new group's policy applies at once, to the present key too."
    action = DeviceAction("edit", "Edit", explanation, "saved", "nothing changed", None)

    def save() -> bool:
        return devices.edit(actor_of(request), pk, form.description, form.cleaned_data["reason"])

    return _confirm(request, device, form, action, save, submit="Save")


@console_view(Capability.MANAGE_POLICY)
def set_grant(request: HttpRequest, pk: UUID, granted: bool) -> HttpResponseBase:
    device = get_object_or_404(Client, id=pk)
    form = GrantForm(submitted(request), initial={"code": request.GET.get("code")})
    if granted:
        explanation = "This device may then ask for the code, whatever its group."
        words = "Grant a code", explanation, "code granted", "has that code already"
    else:
        explanation = "Its live tokens lose the code's scopes, unless its group has the code too."
        words = "Withdraw a code", explanation, "code withdrawn", "was not granted that code"
    action = DeviceAction("grant", *words, None, danger=not granted)

    def save() -> bool:
        code, reason = form.cleaned_data["code"], form.cleaned_data["reason"]
        return permissions.set_grant(actor_of(request), code, device, granted, reason)

    return _confirm(request, device, form, action, save)


def _reenrol(request: HttpRequest, device: Client, action: DeviceAction) -> HttpResponseBase:
    form = OneReenrolForm(request, submitted(request), initial={"count": device.reenrolments})
    if form.is_valid():
        values = form.cleaned_data
        if values["count"] != device.reenrolments:
            messages.warning(
                request,
                f"{device.name} has been re-enrolled since that form was opened, so nothing was "
                "changed. If that credential is lost, re-enrol it again.",
            )
            return redirect("console:device", device.id)
        try:
            credential = enrolment.reenroll(
                actor_of(request), form.signer, device, values["reason"], values["suite"]
            )
        except OperationError as error:
            show_error(form, error)
        else:
            return credential_page(request, credential)
    return _ask(request, device, form, action, action.label)


def _confirm(
    request: HttpRequest,
    device: Client,
    form: forms.Form,
    action: DeviceAction,
    change: Callable[[], bool],
    submit: str = "",
) -> HttpResponseBase:
    if form.is_valid():
        try:
            if change():
                messages.success(request, f"{device.name}: {action.done}.")
            else:
                messages.info(request, f"{device.name}: {action.needless}.")
            return redirect("console:device", device.id)
        except OperationError as error:
            show_error(form, error)
    return _ask(request, device, form, action, submit or action.label)


def _ask(
    request: HttpRequest, device: Client, form: forms.Form, action: DeviceAction, submit: str
) -> HttpResponseBase:
    title = f"{action.label}: {device.name}"
    context = {"device": device, "form": form, "chosen": action, "submit": submit}
    return page(request, "console/fleet/change.html", title, 200, **context)
