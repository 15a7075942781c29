"""The parts of a change list: its page, its columns and its filters."""

from collections.abc import Callable
from typing import Any

from django.contrib import admin, messages
from django.contrib.admin.views.main import ChangeList
from django.core.exceptions import BadRequest, ValidationError
from django.core.paginator import Page, Paginator
from django.db.models import Count, Q, QuerySet, Window
from django.http import HttpRequest
from django.utils.html import format_html

from registry.errors import OperationError
from registry.text import clean_text


class PagedList(ChangeList):
    """Finds a page's keys first, so that what the columns cost is paid for that page alone."""

    model_admin: Any

    def get_queryset(self, request: HttpRequest, exclude_parameters: Any = None) -> QuerySet:
        try:
            self.query = clean_text(" ".join(request.GET.get("q", "").split()), "search")
        except OperationError as error:
            self.query, self.root_queryset = "", self.root_queryset.none()
            messages.error(request, str(error))
        return super().get_queryset(request, exclude_parameters)

    def get_filters_params(self, params: Any = None) -> dict[str, Any]:
        """What names no filter and no field, such as a mail program's addition, is ignored."""
        names = {one.parameter_name for one in self.model_admin.list_filter}
        names |= {field.name for field in self.opts.get_fields()}
        given = super().get_filters_params(params)
        return {key: given[key] for key in given if key.partition("__")[0] in names}

    def get_results(self, request: HttpRequest) -> None:
        self.paginator = self.model_admin.get_keys(self)
        self.page, self.result_count = self.paginator.get_page(self.page_num), self.paginator.count
        self.result_list = self.model_admin.get_rows(request, list(self.page))
        self.is_filtered = bool(request.GET.get("q")) or any(
            any(spec.used_parameters.values()) for spec in self.filter_specs
        )

    def url_for_result(self, result: Any) -> Any:
        return self.model_admin.url(result)


class OneScanPaginator(Paginator):
    """Where no index helps, the one scan that finds the page also counts the rest."""

    object_list: Any

    def get_page(self, number: Any) -> Page:
        start = (min(max(number, 1), 10**9) - 1) * self.per_page
        counted = self.object_list.annotate(total=Window(Count("*"))).values_list("pk", "total")
        rows = counted[start : start + self.per_page]
        if start and not rows:
            return super().get_page(number)
        self.count = rows[0][1] if rows else 0
        return Page([key for key, _ in rows], start // self.per_page + 1, self)


def ticked(model: Any, texts: list[str]) -> list[Any]:
    try:
        return [model._meta.pk.clean(text, None) for text in texts if text]
    except ValidationError:
        raise BadRequest("That is not an ID.") from None


def column(label: str, show: Callable[[Any], object], ordering: Any = None) -> Any:
    """For `list_display`. Its cells get the CSS class `field-` and the label's last word."""

    def cell(obj: Any) -> object:
        return show(obj)

    cell.__name__ = label.split()[-1].lower()
    return admin.display(cell, description=label, ordering=ordering)


def two_lines(first: object, second: object) -> str:
    return format_html("{}<small>{}</small>", first, second)


def mono(text: object) -> str:
    return format_html('<span class="mono">{}</span>', text)


def badge(text: str, tone: str = "neutral") -> str:
    return format_html('<span class="badge {}">{}</span>', tone, text)


def listed(related: Any) -> str:
    return ", ".join(sorted(map(str, related.all()))) or "None"


class Select(admin.SimpleListFilter):
    """A filter that is shown as a drop-down list."""

    parameter_name: str
    #: Pairs of a value and its label, or a query set.
    options: Any

    @staticmethod
    def of(parameter_name: str, title: str, options: Any, narrow: Any = None) -> Any:
        """`narrow` takes the query set and a value. Without it, the parameter names a field."""
        attributes = {"parameter_name": parameter_name, "title": title, "options": options}
        return type("Select", (Select,), attributes | {"narrow": staticmethod(narrow)})

    @staticmethod
    def yes_or_no(parameter_name: str, title: str, test: Callable[[], Q]) -> Any:
        def narrow(rows: QuerySet, value: str) -> QuerySet:
            return rows.filter(test() if value == "yes" else ~test())

        return Select.of(parameter_name, title, [("yes", "Yes"), ("no", "No")], narrow)

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        if isinstance(self.options, QuerySet):
            return [(str(row.pk), row) for row in self.options.all()]
        return [(str(value), label) for value, label in self.options]

    def has_output(self) -> bool:
        return True

    def queryset(self, request: HttpRequest, rows: QuerySet) -> Any:
        if not (value := self.value()):
            return rows
        if value not in dict(self.lookup_choices):
            # Dropping the filter would widen what an action applies to.
            messages.error(request, f"{self.title}: that is not one of the choices.")
            return rows.none()
        narrow = getattr(self, "narrow", None)
        return narrow(rows, value) if narrow else rows.filter(**{self.parameter_name: value})
