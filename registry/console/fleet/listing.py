"""The device list. It is the only page of Django's stock admin for devices."""

import re
from typing import Any

from django.contrib import admin
from django.core.paginator import Page, Paginator
from django.db.models import Count, Expression, F, QuerySet, Window
from django.http import HttpRequest, HttpResponseBase
from django.shortcuts import redirect
from django.urls import URLPattern, path, reverse
from django.utils import timezone

from registry.console.access import console_view, page
from registry.console.fleet import conditions
from registry.console.fleet.actions import ACTIONS
from registry.console.fleet.search import DeviceFilter
from registry.models import Client, phases
from registry.roles import Capability

PAGE_SIZE = 50
_ORDERS: dict[str, F | Expression] = {
    "name": F("name"),
    "contact": F("last_contact_at"),
    "expiry": phases.expiry(),
}


@console_view(Capability.VIEW_FLEET)
def device_list(request: HttpRequest) -> HttpResponseBase:
    now, form = timezone.now(), DeviceFilter(request.GET)
    order = request.GET.get("order", "")
    if order.removeprefix("-") not in _ORDERS:
        order = "name"
    column = _ORDERS[order.removeprefix("-")]
    # Never having been in contact is the longest silence of all.
    sort = column.desc if order.startswith("-") else column.asc
    nulls = {"contact": {"nulls_first": True}, "-contact": {"nulls_last": True}}.get(order, {})
    devices = form.devices(now).order_by(sort(**nulls), "id")
    listed = _page_of_ids(devices, request.GET.get("page", ""), form.must_scan)
    condition = conditions.CONDITIONS.get(form.cleaned_data.get("show", ""))
    return page(
        request,
        "console/fleet/list.html",
        "Devices",
        form=form,
        filters={name: form.data[name] for name in form.chosen},
        page=listed,
        rows=conditions.standings(listed.object_list, now),
        order=order,
        condition=condition,
        remedies=[ACTIONS[name] for name in condition.remedies] if condition else [],
        actions=ACTIONS.values(),
    )


def _page_of_ids(devices: QuerySet[Client], number: str, must_scan: bool) -> Page:
    """Where no index helps, the one scan that finds the page also counts the rest."""
    paginator = Paginator(devices.values_list("id", flat=True), PAGE_SIZE)
    if must_scan:
        wanted = int(number) if re.fullmatch("[1-9][0-9]{0,8}", number) else 1
        counted = devices.annotate(total=Window(Count("*"))).values_list("id", "total")
        rows = counted[(wanted - 1) * PAGE_SIZE : wanted * PAGE_SIZE]
        if rows or wanted == 1:
            paginator.count = rows[0][1] if rows else 0
            return Page([client_id for client_id, _ in rows], wanted, paginator)
    return paginator.get_page(number)


class DeviceAdmin(admin.ModelAdmin):
    """The stock forms would write rows unsigned and unrecorded, so their addresses lead away."""

    def get_urls(self) -> list[URLPattern]:
        def to(target: str, capability: Capability, **extra: str) -> Any:
            def lead_away(request: HttpRequest, **kwargs: Any) -> HttpResponseBase:
                return redirect(reverse(target, kwargs=kwargs | extra))

            return console_view(capability)(lead_away)

        view, manage = Capability.VIEW_FLEET, Capability.MANAGE_DEVICES
        deregister = to("console:device_action", manage, name="deregister")
        return [
            path("", device_list, name="registry_client_changelist"),
            path("add/", to("console:register", manage), name="registry_client_add"),
            path("<uuid:pk>/change/", to("console:device", view), name="registry_client_change"),
            path("<uuid:pk>/delete/", deregister, name="registry_client_delete"),
        ]
