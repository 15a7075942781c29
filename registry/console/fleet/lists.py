"""Read-only lists of public keys and of the hashes of tokens."""

import time
from typing import Any

from django.contrib import admin
from django.db.models import Case, OuterRef, Q, QuerySet, Subquery, When
from django.http import HttpRequest
from django.urls import reverse
from django.utils.html import format_html

from registry.console.access import administrator_of
from registry.console.admins.base import ConsoleAdmin
from registry.console.admins.lists import Select, badge, column, mono
from registry.formats.times import when
from registry.inventory import search
from registry.models import Administrator, Client, Key, Token, phases
from registry.models.fields import SUITE_CHOICES
from registry.roles import Capability


def _device_link(client_id: Any, name: str) -> str:
    return format_html('<a href="{}">{}</a>', reverse("console:device", args=[client_id]), name)


def _holder(key: Any) -> str:
    return _device_link(key.owner_id, key.device) if key.device else key.person or "The server"


def _name_in(model: Any) -> Subquery:
    return Subquery(model.objects.filter(id=OuterRef("owner_id")).values("name"))


def _live() -> Q:
    return phases.live_tokens(time.time())


@admin.register(Key)
class KeyAdmin(ConsoleAdmin):
    title = "Public keys"
    lead = "Every key that was ever installed. None can be installed again."
    list_display = (
        column("Fingerprint", lambda key: mono(key.fingerprint[:16])),
        column("Holder", _holder),
        column("Installed", lambda key: when(key.installed_at), "id"),
        column("Retired", lambda key: when(key.retired_at, "")),
        column("Suite", Key.get_suite_display),
    )
    list_display_links = None
    list_filter = (
        Select.of("suite", "Suite", SUITE_CHOICES),
        Select.yes_or_no("retired", "Retired", lambda: Q(retired_at__isnull=False)),
    )
    search_help_text = "Fingerprint, or a device's name, serial or ID"
    ordering = ("-id",)

    def get_queryset(self, request: HttpRequest) -> QuerySet:
        keys = Key.objects.defer("raw")
        if not administrator_of(request).can(Capability.VIEW_PEOPLE):
            keys = keys.exclude(owner__in=Administrator.objects.values("id"))
        return keys.annotate(device=_name_in(Client), person=_name_in(Administrator))

    def get_search_results(self, request: HttpRequest, queryset: QuerySet, term: str) -> Any:
        by_fingerprint = Q(id__in=search.keys_starting(term).values("id"))
        found = by_fingerprint | Q(owner__in=search.device_ids(term))
        return queryset.filter(found) if term else queryset, False


@admin.register(Token)
class TokenAdmin(ConsoleAdmin):
    title = "Tokens"
    lead = "Only their hashes are kept, until they are purged. Revoke one from its device's page."
    list_display = (
        column("Hash", lambda token: mono(bytes(token.token_hash).hex()[:16])),
        column("Device", lambda token: _device_link(token.client_id, token.client.name)),
        column("State", lambda t: badge("Live", "good") if t.is_live else badge("Ended")),
        column("Issued", lambda token: when(token.issued_at), "id"),
        column("Expires", lambda token: when(token.expires_at), "expires_at"),
    )
    list_display_links = None
    list_filter = (Select.yes_or_no("live", "Live", _live),)
    search_help_text = "Hash, or a device's name, serial or ID"
    ordering = ("-id",)

    def get_rows(self, request: HttpRequest, keys: Any) -> list[Any]:
        tokens = Token.objects.annotate(is_live=Case(When(_live(), then=True), default=False))
        rows = tokens.select_related("client").in_bulk(keys)
        return [rows[key] for key in keys if key in rows]

    def get_search_results(self, request: HttpRequest, queryset: QuerySet, term: str) -> Any:
        found = Q(client__in=search.device_ids(term))
        if digits := search.hexadecimal(term):
            low, high = digits + "0" * (len(digits) % 2), digits.ljust(128, "f")
            found |= Q(token_hash__range=(bytes.fromhex(low), bytes.fromhex(high)))
        return queryset.filter(found) if term else queryset, False
