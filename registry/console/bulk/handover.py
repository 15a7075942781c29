"""The one page that carries a batch's credentials. They are in it, and nowhere on the server."""

import base64
from collections.abc import Sequence
from typing import Any

from django.http import HttpRequest, HttpResponseBase

from registry.bulk import delivery
from registry.bulk.staging import Issued
from registry.console.access import page
from registry.models.batches import Batch

#: Past this, a browser is slow to lay the labels out, so they are only in the ZIP.
MAX_LABELS_ON_PAGE = 1000


class Handover:
    def __init__(self) -> None:
        self._drawn: dict[Issued, delivery.Label] = {}
        self._labels: list[delivery.Label] = []
        self._archive = b""

    def keep(self, batch: Batch, issued: Sequence[Issued]) -> None:
        missing = (device for device in issued if device not in self._drawn)
        self._drawn |= {label.device: label for label in delivery.labels(missing)}
        self._labels = [self._drawn[device] for device in issued]
        self._archive = delivery.archive(batch, self._labels)

    def page(
        self, request: HttpRequest, batch: Batch, area: str = "bulk", **context: Any
    ) -> HttpResponseBase:
        return page(
            request,
            f"console/{area}/handover.html",
            "Save the credentials",
            batch=batch,
            archive=base64.b64encode(self._archive).decode(),
            archive_name=delivery.archive_name(batch),
            labels=self._labels if len(self._labels) <= MAX_LABELS_ON_PAGE else [],
            **context,
        )
