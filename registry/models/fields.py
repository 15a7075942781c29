"""Column types."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from django.db import models

from protocol.suites import SUITES

SUITE_CHOICES = [(suite.id, suite.name) for suite in SUITES.values()]

if TYPE_CHECKING:
    _Base = models.DateTimeField[Any, Any]
else:
    _Base = models.Field


class UnixTimeField(_Base):
    """A datetime in Python, and Unix seconds in the database.

    So SQL can add a policy's duration to it, in the same way and as fast on both databases.
    """

    def get_internal_type(self) -> str:
        return "FloatField"

    def from_db_value(self, value: float | None, *_: object) -> datetime | None:
        return None if value is None else datetime.fromtimestamp(value, UTC)

    def get_prep_value(self, value: Any) -> Any:
        return value.timestamp() if isinstance(value, datetime) else value
