"""The links down the side of every page. Each person sees those that their role opens."""

from typing import Any, NamedTuple

from django.urls import reverse

from registry.models import Administrator
from registry.roles import Capability


class Link(NamedTuple):
    label: str
    url: str
    icon: str


_SECTIONS = {
    "": [
        ("Dashboard", "admin:index", "dashboard", Capability.VIEW_FLEET),
        ("Devices", "admin:registry_client_changelist", "device", Capability.VIEW_FLEET),
        ("Register device", "admin:registry_client_add", "add", Capability.MANAGE_DEVICES),
        ("Bulk enrolment", "console:bulk", "upload", Capability.MANAGE_DEVICES),
    ],
    "Policy": [
        ("Groups", "admin:registry_group_changelist", "groups", Capability.VIEW_FLEET),
        ("Permission codes", "admin:registry_permission_changelist", "tag", Capability.VIEW_FLEET),
        ("Services", "admin:registry_service_changelist", "service", Capability.VIEW_FLEET),
        ("Notices", "admin:registry_channel_changelist", "bell", Capability.VIEW_FLEET),
        ("Server keys", "console:server_keys", "key", Capability.VIEW_FLEET),
    ],
    "Oversight": [
        ("People", "admin:registry_administrator_changelist", "people", Capability.VIEW_PEOPLE),
        ("Public keys", "admin:registry_key_changelist", "key", Capability.VIEW_FLEET),
        ("Tokens", "admin:registry_token_changelist", "token", Capability.VIEW_FLEET),
        ("Audit trail", "console:audit", "list", Capability.VIEW_AUDIT),
        ("Review report", "console:audit_report", "report", Capability.VIEW_AUDIT),
    ],
}


def list_url(**filters: Any) -> str:
    return reverse("admin:registry_client_changelist", query=filters)


def sections(person: Administrator) -> list[tuple[str, list[Link]]]:
    found = []
    for heading, entries in _SECTIONS.items():
        links = [
            Link(label, reverse(name), icon)
            for label, name, icon, capability in entries
            if person.can(capability)
        ]
        if links:
            found.append((heading, links))
    return found


def current(path: str, shown: list[tuple[str, list[Link]]]) -> str:
    """The address of the link that a page belongs under."""
    home = reverse("admin:index")
    if path == home:
        return home
    if path.startswith(f"{home}devices/"):
        path = reverse("admin:registry_client_changelist")
    urls = [link.url for _, links in shown for link in links if link.url != home]
    return max((url for url in urls if path.startswith(url)), key=len, default="")
