"""Reading a table that may have damaged pages, so that one bad page costs only its own rows."""

from collections.abc import Iterator
from typing import Any

from django.db import Error
from django.db.models import QuerySet

_WINDOW = 1000
_MAX_FAILURES = 20_000


def rows_of(rows: QuerySet[Any], after: int, faults: list[str]) -> Iterator[Any]:
    """Those whose ID is above `after`, in its order."""
    ids = rows.model._default_manager.using(rows.db).order_by("id").values_list("id", flat=True)
    failures, careful_until = 0, after
    while True:
        step = 1 if after < careful_until else _WINDOW
        try:
            if (first := ids.filter(id__gt=after).first()) is None:
                return
            found = list(rows.filter(id__gte=first, id__lt=first + step).order_by("id"))
        except Error as error:
            if not failures:
                cause = str(error).strip().partition("\n")[0]
                faults.append(f"Some of its {rows.model._meta.verbose_name}s are lost: {cause}")
            if (failures := failures + 1) > _MAX_FAILURES:
                raise
            if step == 1:
                after += 1
            else:
                careful_until = after + _WINDOW
            continue
        yield from found
        after = first + step - 1
