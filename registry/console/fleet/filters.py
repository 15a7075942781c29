"""Filtering the device list."""

from typing import Any

from django.contrib import messages

from registry.console.admins.lists import Select
from registry.errors import OperationError
from registry.inventory import filters


class Shared(Select):
    """One of the filters that the management API has too."""

    def lookups(self, request: Any, model_admin: Any) -> list[tuple[str, Any]]:
        one, value = filters.FILTERS[self.parameter_name], self.value() or ""
        if not (value or one.offered):
            return []
        return one.choices(value) if one.choices else [(value, value)]

    def queryset(self, request: Any, rows: Any) -> Any:
        value = self.value()
        try:
            return filters.narrowed(rows, {self.parameter_name: value}) if value else rows
        except OperationError as error:
            messages.error(request, str(error))
            return rows.none()


FILTERS = tuple(
    type("Shared", (Shared,), {"parameter_name": name, "title": one.title})
    for name, one in filters.FILTERS.items()
)
