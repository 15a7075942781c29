"""`{% load console %}`: the frame's moving parts, and one way to show times and states."""

from datetime import datetime
from typing import Any

from django import template
from django.utils import timezone
from django.utils.html import format_html

from registry.console import background, icons
from registry.console import navigation as links
from registry.models import Administrator
from registry.roles import Capability

register = template.Library()
_UNITS = (("year", 365 * 86_400), ("day", 86_400), ("hour", 3600), ("minute", 60))


@register.inclusion_tag("console/includes/navigation.html", takes_context=True)
def navigation(context: template.RequestContext) -> dict[str, Any]:
    person = context["user"]
    sections = links.sections(person)
    current = links.current(context.request.path, sections)
    return {"person": person, "sections": sections, "current": current}


@register.inclusion_tag("console/includes/warnings.html", takes_context=True)
def background_warnings(context: template.RequestContext) -> dict[str, Any]:
    return {"warnings": background.state(context["user"]).troubles}


@register.simple_tag
def time_zone_name() -> str:
    name, offset = timezone.get_current_timezone_name(), f"{timezone.localtime():%z}"
    return name if name == "UTC" else f"{name} (now UTC{offset[:3]}:{offset[3:]})"


@register.simple_tag
def icon(name: str) -> str:
    svg = '<svg class="icon" viewBox="0 0 24 24" aria-hidden="true"><path d="{}"/></svg>'
    return format_html(svg, icons.PATHS[name])


@register.simple_tag
def badge(text: str, tone: str = "neutral") -> str:
    return format_html('<span class="badge {}">{}</span>', tone, text)


@register.filter
def can(person: object, capability: str) -> bool:
    return isinstance(person, Administrator) and person.can(Capability[capability])


@register.filter
def when(moment: datetime | None, absent: str = "Never") -> str:
    return _time(moment, f"{timezone.localtime(moment):%Y-%m-%d %H:%M}") if moment else absent


@register.filter
def when_exactly(moment: datetime | None, absent: str = "Never") -> str:
    return _time(moment, f"{timezone.localtime(moment):%Y-%m-%d %H:%M:%S}") if moment else absent


@register.filter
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
