"""One way to show a time."""

from datetime import datetime

from django.utils import timezone
from django.utils.html import format_html

_UNITS = (("year", 365 * 86_400), ("day", 86_400), ("hour", 3600), ("minute", 60))


def when(moment: datetime | None, absent: str = "Never") -> str:
    return _time(moment, f"{timezone.localtime(moment):%Y-%m-%d %H:%M}") if moment else absent


def when_exactly(moment: datetime | None, absent: str = "Never") -> str:
    return _time(moment, f"{timezone.localtime(moment):%Y-%m-%d %H:%M:%S}") if moment else absent


def ago(moment: datetime | None, absent: str = "Never") -> str:
    return _time(moment, distance(moment)) if moment else absent


def distance(moment: datetime) -> str:
    """Such as "3 days ago" or "in 2 hours"."""
    seconds = (moment - timezone.now()).total_seconds()
    for unit, length in _UNITS:
        if abs(seconds) >= (length if unit in ("minute", "hour") else 2 * length):
            count = round(abs(seconds) / length)
            span = f"{count} {unit}{'' if count == 1 else 's'}"
            return f"in {span}" if seconds > 0 else f"{span} ago"
    return "within a minute" if seconds > 1 else "just now"


def _time(moment: datetime, text: str) -> str:
    local = timezone.localtime(moment)
    return format_html(
        '<time datetime="{}" title="{}">{}</time>',
        local.isoformat(timespec="seconds"),
        f"{local:%Y-%m-%d %H:%M:%S %Z}",
        text,
    )
