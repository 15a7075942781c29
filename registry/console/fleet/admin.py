"""Devices in the admin."""

from datetime import datetime
from typing import Any

from django.contrib import admin, messages
from django.core.paginator import Paginator
from django.db import connection
from django.db.models import F, QuerySet
from django.http import Http404, HttpRequest, HttpResponseBase
from django.shortcuts import redirect
from django.template.loader import render_to_string
from django.urls import reverse
from django.utils import timezone

from registry.console.access import actor_of
from registry.console.admins.base import ConsoleAdmin
from registry.console.admins.lists import OneScanPaginator, PagedList, column, two_lines
from registry.console.fleet import device, filters
from registry.console.fleet.actions import ACTIONS, FOR_ONE, warn_of_cutting_off
from registry.console.fleet.credentials import credential_page
from registry.console.fleet.forms import DeviceEditForm, RegisterForm, ticketed
from registry.formats.ids import read_id
from registry.formats.times import ago
from registry.inventory import conditions, search
from registry.models import Client, phases
from registry.models.batches import BatchMember
from registry.operations import enrolment
from registry.roles import Capability


def _make(device: Client) -> str:
    return f"{device.manufacturer} {device.model}".strip()


_COLUMNS = {
    "name": column(
        "Device",
        lambda d: two_lines(d.name, " · ".join(filter(None, [d.asset_tag, _make(d), d.serial]))),
        "name",
    ),
    "state": column(
        "State", lambda d: render_to_string("console/fleet/badges.html", {"standing": d.standing})
    ),
    "place": column("Location and group", lambda d: two_lines(d.location, d.group)),
    "suite": column("Suite", Client.get_suite_display),
    # Never having been in contact is the longest silence of all.
    "contact": column(
        "Last contact", lambda d: ago(d.last_contact_at), F("last_contact_at").asc(nulls_first=True)
    ),
    "expiry": column(
        "Key expires",
        lambda d: "" if d.state == "deregistered" else ago(d.standing.expires_at),
        phases.expiry(),
    ),
}


@admin.register(Client)
class DeviceAdmin(ConsoleAdmin):
    title, when_empty = "Devices", "No device has been registered yet."
    managed_with = Capability.MANAGE_DEVICES
    list_display = tuple(_COLUMNS.values())
    list_filter = filters.FILTERS
    search_help_text = "Name, tag, serial, ID or any detail"
    ordering = ("name", "id")
    add_form, form = RegisterForm, DeviceEditForm
    prefilled = ("model", "location", "group", "suite")
    actions, object_actions = tuple(ACTIONS.values()), FOR_ONE

    def url(self, obj: Any = None) -> str:
        """A device keeps the address that notices give."""
        return reverse("console:device", args=[obj.pk]) if obj else super().url()

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> Any:
        if request.GET.keys() & {"order", "page"}:
            return redirect(f"{self.url()}?{self._from_released_query(request)}")
        condition = conditions.CONDITIONS.get(request.GET.get("show", ""))
        remedies = [ACTIONS[name] for name in condition.remedies] if condition else []
        return super().changelist_view(request, {"condition": condition, "remedies": remedies})

    def _from_released_query(self, request: HttpRequest) -> str:
        query = request.GET.copy()
        query["p"] = query.pop("page", ["1"])[-1]
        minus, name = query.pop("order", [""])[-1].rpartition("-")[1:]
        if name in _COLUMNS:
            query["o"] = f"{minus}{list(_COLUMNS).index(name) + bool(self.get_actions(request))}"
        return query.urlencode()

    def get_search_results(self, request: HttpRequest, queryset: QuerySet, term: str) -> Any:
        return search.among(queryset, term) if term else queryset, False

    def get_keys(self, listing: PagedList, must_scan: bool = False) -> Paginator:
        if listing.query and {name for name, value in listing.params.items() if value} == {"q"}:
            # SQLite scans that table twice in less time than it counts many matches on the way.
            kind = Paginator if connection.vendor == "sqlite" else OneScanPaginator
            return kind(search.device_ids(listing.query), self.list_per_page)
        must_scan |= listing.params.get("show", "") not in ("", "active")
        return super().get_keys(listing, must_scan)

    def get_rows(self, request: HttpRequest, keys: Any, *related: str) -> list[Any]:
        standings: list[Any] = conditions.standings(keys, timezone.now(), *related)
        for standing in standings:
            standing.device.standing = standing
        return [standing.device for standing in standings]

    def existing_at(self, queryset: QuerySet, moment: datetime) -> QuerySet:
        # An import's devices are registered as they are signed, and all appear minutes later.
        later = BatchMember.objects.filter(batch__created_at__gt=moment).values("client")
        return queryset.filter(registered_at__lte=moment).exclude(id__in=later)

    def get_object(self, request: HttpRequest, object_id: Any, from_field: Any = None) -> Any:
        keys = filter(None, [read_id(object_id)])
        for found in self.get_rows(request, keys, "registered_by", "batch_member__batch"):
            return found
        raise Http404

    def details(self, request: HttpRequest, obj: Any) -> dict[str, Any]:
        return device.details(request, obj.standing)

    def get_initial(self, request: HttpRequest, obj: Client) -> dict[str, Any]:
        return {"count": obj.reenrolments, "code": request.GET.get("code")}

    def add_view(self, request: HttpRequest, *arguments: Any, **options: Any) -> Any:
        earlier = Client.objects.filter(id__in=[ticketed(request.POST)]).first()
        if earlier is None:
            return super().add_view(request, *arguments, **options)
        messages.warning(
            request,
            f"That form has already registered {earlier.name}, so nothing was added. "
            "A credential is shown only once: if you did not save it, re-enrol the device.",
        )
        return redirect(self.url(earlier))

    def save_new(self, request: HttpRequest, form: RegisterForm) -> HttpResponseBase:
        suite, client_id = form.cleaned_data["suite"], form.cleaned_data["ticket"]
        made = enrolment.register(
            actor_of(request), form.signer, form.description, suite, client_id
        )
        return credential_page(request, made)

    def save_change(self, request: HttpRequest, form: DeviceEditForm, obj: Client) -> Any:
        if "group" in form.seen:
            warn_of_cutting_off(Client.objects.filter(id=obj.id), form)
        changed = form.save_as(actor_of(request))
        outcome = "saved" if changed else "nothing changed"
        return self.done(request, f"{form.instance}: {outcome}.", obj)
