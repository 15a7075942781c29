"""`{% load console %}`: the frame's moving parts, and one way to show times and states."""

from typing import Any

from django import template
from django.utils import timezone
from django.utils.html import format_html

from registry.console import background, icons
from registry.console.accounts import reminders
from registry.console.admins.lists import badge
from registry.console.navigation import links
from registry.formats import times
from registry.models import Administrator
from registry.roles import Capability

register = template.Library()
register.simple_tag(badge)


@register.inclusion_tag("console/includes/navigation.html", takes_context=True)
def navigation(context: template.RequestContext) -> dict[str, Any]:
    return links(context["user"], context.request.path)


@register.inclusion_tag("console/includes/warnings.html", takes_context=True)
def background_warnings(context: template.RequestContext) -> dict[str, Any]:
    person, path = context["user"], context.request.path
    troubles = background.state(person, context.get("seal")).troubles
    return {"warnings": troubles + reminders.about_keys(person, path)}


@register.simple_tag
def time_zone_name() -> str:
    name, offset = timezone.get_current_timezone_name(), f"{timezone.localtime():%z}"
    return name if name == "UTC" else f"{name} (now UTC{offset[:3]}:{offset[3:]})"


@register.simple_tag
def icon(name: str) -> str:
    svg = '<svg class="icon" viewBox="0 0 24 24" aria-hidden="true"><path d="{}"/></svg>'
    return format_html(svg, icons.PATHS[name])


@register.filter
def can(person: object, capability: str) -> bool:
    return isinstance(person, Administrator) and person.can(Capability[capability])


for show in (times.ago, times.when, times.when_exactly):
    register.filter(show)
