"""Everybody who may act on the fleet, and what an Owner can do about them."""

from collections.abc import Callable
from datetime import timedelta
from uuid import UUID

from django.contrib import messages
from django.core.paginator import Paginator
from django.db.models.functions import Lower
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404, redirect
from django.urls import reverse
from django.views.decorators.debug import sensitive_post_parameters
from django.views.decorators.http import require_POST

from registry.accounts import links, lockout
from registry.console.access import actor_of, console_view, page, submitted
from registry.console.accounts import forms
from registry.errors import OperationError
from registry.events.actors import Actor
from registry.models import Administrator, Key
from registry.models.accounts import Invitation
from registry.operations import administrators, invitations
from registry.roles import Capability

DEVICES_A_PAGE = 50


@console_view(Capability.VIEW_PEOPLE)
def everyone(request: HttpRequest) -> HttpResponse:
    people = Administrator.objects.select_related("key").order_by("-is_active", Lower("name"))
    return page(
        request,
        "console/accounts/people.html",
        "People",
        people=people.filter(holds_own_key=False),
        key_holders=people.filter(holds_own_key=True),
        invitations=links.live().filter(purpose=Invitation.Purpose.JOIN).order_by("created_at"),
        locked=lockout.locked_ids(),
    )


@console_view(Capability.VIEW_PEOPLE)
def person(request: HttpRequest, pk: UUID) -> HttpResponse:
    person = get_object_or_404(Administrator, pk=pk)
    devices = person.clients.order_by("-registered_at", "id")
    return page(
        request,
        "console/accounts/person.html",
        person.name,
        person=person,
        keys=Key.objects.filter(owner=pk).order_by("-installed_at"),
        devices=Paginator(devices, DEVICES_A_PAGE).get_page(request.GET.get("page")),
        lock_minutes=lockout.MINUTES,
        locked=lockout.locked_ids(),
    )


@console_view(Capability.MANAGE_PEOPLE)
@sensitive_post_parameters()
def invite(request: HttpRequest) -> HttpResponse:
    form = forms.InviteForm(request, submitted(request))
    if form.is_valid():
        name = form.cleaned_data["name"]
        try:
            link = invitations.invite(actor_of(request), name, form.cleaned_data["role"])
        except OperationError as error:
            forms.show(form, error)
        else:
            return _show_link(request, name, link, f"{links.LIFETIME.days} days")
    text = "You will get a link to pass on. They choose their own password."
    return _ask(request, form, None, "Invite a colleague", text, "Make the link")


@console_view(Capability.MANAGE_PEOPLE)
@require_POST
def cancel(request: HttpRequest, pk: int) -> HttpResponse:
    invitation = Invitation.objects.filter(pk=pk, purpose=Invitation.Purpose.JOIN).first()
    try:
        if invitation is None:
            raise OperationError(invitations.DEAD_LINK)
        invitations.cancel(actor_of(request), invitation)
    except OperationError as error:
        messages.error(request, str(error))
    else:
        messages.success(request, f"The link for {invitation.name} no longer works.")
    return redirect("console:people")


@console_view(Capability.MANAGE_PEOPLE)
@sensitive_post_parameters()
def set_role(request: HttpRequest, pk: UUID) -> HttpResponse:
    person = get_object_or_404(Administrator, pk=pk)
    form = forms.RoleForm(request, submitted(request), initial={"role": person.role})
    if form.is_valid():
        role, reason = form.cleaned_data["role"], form.cleaned_data["reason"]
        try:
            administrators.set_role(actor_of(request), person, role, reason)
        except OperationError as error:
            forms.show(form, error)
        else:
            messages.success(request, f"The role of {person} is now {person.get_role_display()}.")
            if person == request.user:
                return redirect("console:account")
            return redirect("console:person", pk)
    text = "The new role applies from their next click."
    return _ask(request, form, person, f"Change the role of {person}", text, "Change role")


@console_view(Capability.MANAGE_PEOPLE)
@sensitive_post_parameters()
def disable(request: HttpRequest, pk: UUID) -> HttpResponse:
    person = get_object_or_404(Administrator, pk=pk)
    form = forms.ReasonForm(request, submitted(request))
    if form.is_valid():
        try:
            administrators.disable(actor_of(request), person, form.cleaned_data["reason"])
        except OperationError as error:
            forms.show(form, error)
        else:
            messages.success(request, f"{person} is disabled.")
            return redirect("console:person", pk)
    ending = "This key stops" if person.holds_own_key else "Their sessions and signing key stop"
    text = (
        f"{ending} working at once, for good. The devices that they registered keep working, "
        "and the next page lists them for you to review."
    )
    return _ask(request, form, person, f"Disable {person}", text, "Disable", danger=True)


@console_view(Capability.MANAGE_PEOPLE)
@sensitive_post_parameters()
def enable(request: HttpRequest, pk: UUID) -> HttpResponse:
    text = "You will get a link with which they choose a new password."
    return _renew(request, pk, administrators.enable, "Enable", text)


@console_view(Capability.MANAGE_PEOPLE)
@sensitive_post_parameters()
def reset(request: HttpRequest, pk: UUID) -> HttpResponse:
    text = (
        "For a forgotten password or a lost phone. Their password, authenticator, sessions and "
        "signing key stop working at once. You will get a link with which they make new ones."
    )
    return _renew(request, pk, administrators.reset, "Reset", text, danger=True)


def _renew(
    request: HttpRequest,
    pk: UUID,
    operation: Callable[[Actor, Administrator, str], str],
    verb: str,
    text: str,
    danger: bool = False,
) -> HttpResponse:
    person = get_object_or_404(Administrator, pk=pk)
    form = forms.ReasonForm(request, submitted(request))
    if form.is_valid():
        try:
            link = operation(actor_of(request), person, form.cleaned_data["reason"])
        except OperationError as error:
            forms.show(form, error)
        else:
            hours = links.RESET_LIFETIME // timedelta(hours=1)
            return _show_link(request, person.name, link, f"{hours} hours")
    return _ask(request, form, person, f"{verb} {person}", text, verb, danger)


def _ask(
    request: HttpRequest,
    form: object,
    person: Administrator | None,
    title: str,
    text: str,
    button: str,
    danger: bool = False,
) -> HttpResponse:
    back = reverse("console:person", args=[person.id]) if person else reverse("console:people")
    context = {"explanation": text, "submit": button, "cancel": back, "danger": danger}
    return page(request, "console/includes/confirm.html", title, 200, form=form, **context)


def _show_link(request: HttpRequest, name: str, link: str, lifetime: str) -> HttpResponse:
    title = f"Send this link to {name}"
    return page(request, "console/accounts/link.html", title, link=link, lifetime=lifetime)
