"""Where notices go, and whether they are getting there."""

from functools import partial
from typing import Any

from django import forms
from django.conf import settings
from django.contrib import admin
from django.db.models import Count, Q, QuerySet
from django.http import HttpRequest, HttpResponseBase
from django.urls import URLPattern

from registry.console.access import actor_of, page
from registry.console.admins.actions import Action, calling
from registry.console.admins.base import ConsoleAdmin
from registry.console.admins.lists import Select, badge, column, two_lines
from registry.formats import durations
from registry.formats.times import ago
from registry.models.notices import Channel, NoticeKind
from registry.notices import webhooks
from registry.operations import channels


class ChannelForm(forms.ModelForm):
    kinds = forms.MultipleChoiceField(
        label="Tell it about",
        choices=[(kind.value, kind.label) for kind in channels.KINDS],
        initial=[kind.value for kind in channels.KINDS],
        widget=forms.CheckboxSelectMultiple,
    )
    field_order = ["name", "address", "digest_every"]

    class Meta:
        model = Channel
        fields = ("name",)


class EmailForm(ChannelForm):
    title, submit = "Add an e-mail digest", "Add digest"
    address = forms.CharField(
        label="E-mail addresses", max_length=5000, help_text="With commas between."
    )
    digest_every = forms.ChoiceField(
        label="Send a digest at most once",
        choices=[("15m", "A quarter of an hour"), ("1h", "An hour"), ("1d", "A day")],
        initial=channels.DEFAULT_DIGEST,
        help_text="Suspected clones and news of the audit trail are sent at once.",
    )


class WebhookForm(ChannelForm):
    title, submit = "Add a webhook", "Add webhook"
    address = forms.CharField(
        label="URL",
        max_length=webhooks.MAX_URL,
        help_text="Use https: notices name devices. Afterwards only the host is shown.",
        widget=forms.URLInput(attrs={"autocomplete": "off"}),
    )


def _state(channel: Channel) -> str:
    if channel.failures:
        return two_lines(badge("Failing", "bad"), channel.error)
    return badge("Working", "good") if channel.last_sent_at else badge("Nothing sent yet")


@admin.register(Channel)
class ChannelAdmin(ConsoleAdmin):
    title = "Notices"
    lead = "Who is told when a key lapses, a device goes silent or a clone is suspected."
    when_empty = "Nobody is told yet, so trouble shows only on the dashboard."
    list_display = (
        column("Channel", lambda one: two_lines(one, ", ".join(one.address.split())), "name"),
        column("State", _state, "failures"),
        column("Waiting", lambda channel: f"{channel.waiting:,}", "waiting"),
        column("Last sent", lambda channel: ago(channel.last_sent_at), "last_sent_at"),
    )
    list_filter = (
        Select.of("medium", "Medium", Channel.Medium.choices),
        Select.yes_or_no("failing", "Failing", lambda: Q(failures__gt=0)),
    )
    search_fields = ("name", "address")
    ordering = ("name",)
    add_form = EmailForm
    actions = (
        Action(
            "test",
            "Send a test",
            "It goes at once, even to a channel that is waiting after a failure.",
            calling(channels.send_test),
            "a test is on its way. Reload in a few seconds to see how it went",
            form=forms.Form,
        ),
        Action(
            "remove",
            "Remove",
            "Its waiting notices are not sent.",
            calling(channels.remove),
            "removed",
            danger=True,
        ),
    )

    def get_urls(self) -> list[URLPattern]:
        view = partial(self.changeform_view, add_form=WebhookForm)
        webhook = self.route("add/webhook/", view, "add_webhook", self.managed_with)
        return [webhook, *super().get_urls()]

    def get_queryset(self, request: HttpRequest) -> QuerySet:
        return Channel.objects.annotate(waiting=Count("notices"))

    def lacks_mail_server(self) -> bool:
        mailed = Channel.objects.filter(medium=Channel.Medium.EMAIL)
        return not settings.QUATH_EMAIL_IS_SET and mailed.exists()

    def details(self, request: HttpRequest, obj: Channel) -> dict[str, Any]:
        kinds = [NoticeKind(kind).label for kind in obj.kinds.split()]
        told = "Everything" if len(kinds) == len(channels.KINDS) else "; ".join(kinds)
        return {"kinds": told, "digest": durations.in_words(obj.digest_every), "state": _state(obj)}

    def save_new(self, request: HttpRequest, form: ChannelForm) -> HttpResponseBase:
        values = form.cleaned_data
        given = actor_of(request), values["name"], values["address"], values["kinds"]
        if isinstance(form, EmailForm):
            channel = channels.add_email(*given, values["digest_every"])
            return self.done(request, f"Added {channel.name}. Send it a test.", channel)
        channel, secret = channels.add_webhook(*given)
        title = f"Signing secret of {channel.name}"
        return page(request, "console/policy/webhook_secret.html", title, secret=secret)
