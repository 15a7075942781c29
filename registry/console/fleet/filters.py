"""Filtering and paging the device list."""

from typing import Any

from django.core.paginator import Page, Paginator
from django.db.models import Count, Window
from django.utils import timezone

from registry.console.admins.lists import Select
from registry.inventory import bearers, conditions
from registry.models import Administrator, Group
from registry.models.fields import SUITE_CHOICES


class RegisteredBy(Select):
    title, parameter_name = "Registered by", "registered_by"

    def lookups(self, request: Any, model_admin: Any) -> list[tuple[str, Any]]:
        """Only the one that a link names: not every role may list people."""
        people = Administrator.objects.all() if self.value() else []
        return [(str(one.id), one) for one in people if str(one.id) == self.value()]


class SendsBearers(Select):
    title, parameter_name = "Sends bearers", "bearers"

    def lookups(self, request: Any, model_admin: Any) -> list[tuple[str, Any]]:
        """Only for a link from a group's page."""
        return [("yes", "Yes")] if self.value() else []

    def narrow(self, devices: Any, value: str) -> Any:
        return devices.filter(bearers.sending())


FILTERS = (
    Select.of(
        "show",
        "State",
        [(key, one.label) for key, one in conditions.CONDITIONS.items()],
        lambda devices, key: conditions.having(devices, key, timezone.now()),
    ),
    Select.of("group", "Group", Group.objects.order_by("name")),
    Select.of("suite", "Suite", SUITE_CHOICES),
    RegisteredBy,
    SendsBearers,
)


class OneScanPaginator(Paginator):
    """Where no index helps, the one scan that finds the page also counts the rest."""

    object_list: Any

    def get_page(self, number: Any) -> Page:
        start = (min(max(number, 1), 10**9) - 1) * self.per_page
        counted = self.object_list.annotate(total=Window(Count("*"))).values_list("id", "total")
        rows = counted[start : start + self.per_page]
        if start and not rows:
            return super().get_page(number)
        self.count = rows[0][1] if rows else 0
        return Page([key for key, _ in rows], start // self.per_page + 1, self)
