"""Where notices go, and whether they are getting there."""

from typing import Any
from uuid import UUID

from django import forms
from django.conf import settings
from django.db.models import Count
from django.http import HttpRequest, HttpResponse
from django.shortcuts import get_object_or_404
from django.urls import reverse
from django.views.decorators.debug import sensitive_post_parameters
from django.views.decorators.http import require_POST

from registry.console.access import actor_of, console_view, page
from registry.console.policy import submitting
from registry.console.policy.submitting import done, form_page, posted
from registry.formats import durations
from registry.models.notices import Channel, NoticeKind
from registry.notices import webhooks
from registry.operations import channels
from registry.roles import Capability


def _kinds_field() -> forms.MultipleChoiceField:
    return forms.MultipleChoiceField(
        label="Tell it about",
        choices=[(kind.value, kind.label) for kind in channels.KINDS],
        initial=[kind.value for kind in channels.KINDS],
        widget=forms.CheckboxSelectMultiple,
    )


class EmailForm(submitting.NameForm):
    address = forms.CharField(
        label="E-mail addresses", max_length=5000, help_text="With commas between."
    )
    digest_every = forms.ChoiceField(
        label="Send a digest at most once",
        choices=[("15m", "A quarter of an hour"), ("1h", "An hour"), ("1d", "A day")],
        initial=channels.DEFAULT_DIGEST,
        help_text="Suspected clones and news of the audit trail are sent at once.",
    )
    kinds = _kinds_field()


class WebhookForm(submitting.NameForm):
    address = forms.CharField(
        label="URL",
        max_length=webhooks.MAX_URL,
        help_text="Use https: notices name devices. Afterwards only the host is shown.",
        widget=forms.URLInput(attrs={"autocomplete": "off"}),
    )
    kinds = _kinds_field()


@console_view(Capability.VIEW_FLEET)
def channel_list(request: HttpRequest) -> HttpResponse:
    rows = [
        {"channel": one, "kinds": _kinds(one), "digest": durations.in_words(one.digest_every)}
        for one in Channel.objects.annotate(waiting=Count("notices")).order_by("name")
    ]
    mailed = Channel.objects.filter(medium=Channel.Medium.EMAIL).exists()
    return page(
        request,
        "console/policy/channels.html",
        "Notices",
        rows=rows,
        needs_mail_server=mailed and not settings.QUATH_EMAIL_IS_SET,
    )


@console_view(Capability.MANAGE_POLICY)
def add_email(request: HttpRequest) -> HttpResponse:
    def add(data: dict[str, Any]) -> HttpResponse:
        channel = channels.add_email(
            actor_of(request), data["name"], data["address"], data["kinds"], data["digest_every"]
        )
        return done(request, f"Added {channel.name}. Send it a test.", "console:channels")

    form, cancel = EmailForm(posted(request)), reverse("console:channels")
    return form_page(request, form, add, "Add an e-mail digest", submit="Add digest", cancel=cancel)


@sensitive_post_parameters("address")
@console_view(Capability.MANAGE_POLICY)
def add_webhook(request: HttpRequest) -> HttpResponse:
    def add(data: dict[str, Any]) -> HttpResponse:
        channel, secret = channels.add_webhook(
            actor_of(request), data["name"], data["address"], data["kinds"]
        )
        title = f"Signing secret of {channel.name}"
        return page(request, "console/policy/webhook_secret.html", title, secret=secret)

    form, cancel = WebhookForm(posted(request)), reverse("console:channels")
    return form_page(request, form, add, "Add a webhook", submit="Add webhook", cancel=cancel)


@console_view(Capability.MANAGE_POLICY)
@require_POST
def send_test(request: HttpRequest, pk: UUID) -> HttpResponse:
    channel = get_object_or_404(Channel, pk=pk)
    channels.send_test(actor_of(request), channel)
    message = f"A test is on its way to {channel.name}. Reload in a few seconds to see how it went."
    return done(request, message, "console:channels")


@console_view(Capability.MANAGE_POLICY)
def remove_channel(request: HttpRequest, pk: UUID) -> HttpResponse:
    channel = get_object_or_404(Channel, pk=pk)

    def remove(data: dict[str, Any]) -> HttpResponse:
        channels.remove(actor_of(request), channel, data["reason"])
        return done(request, f"Removed {channel.name}.", "console:channels")

    return form_page(
        request,
        submitting.ReasonForm(posted(request)),
        remove,
        f"Remove {channel.name}",
        explanation="Notices that are waiting for it will not be sent.",
        submit="Remove",
        danger=True,
        cancel=reverse("console:channels"),
    )


def _kinds(channel: Channel) -> str:
    kinds = channel.kinds.split()
    if len(kinds) == len(channels.KINDS):
        return "Everything"
    return "; ".join(NoticeKind(kind).label for kind in kinds)
