"""Addresses from 1.0.0. Each serves the admin page that took its place, so old forms work too."""

from typing import Any

from django.contrib import admin
from django.http import Http404, HttpRequest
from django.urls import get_script_prefix, path, resolve, reverse

from registry.console.access import console_view
from registry.console.admins.lists import ticked
from registry.console.fleet.actions import ACTIONS
from registry.models import Client
from registry.roles import Capability

_FOLDERS = {"devices": "client", "groups": "group", "permissions": "permission"}
_FOLDERS |= {"services": "service", "notices": "channel", "people": "administrator"}
_RENAMED = {"edit": "change", "policy": "change", "role": "change", "delete": "deregister"}
_RENAMED |= {"invite": "add", "add-email": "add", "add-webhook": "add/webhook"}


def _serve(request: HttpRequest, model: str, rest: object = "", last: str = "") -> Any:
    parts = filter(None, [*str(rest).split("/"), last])
    request.path = reverse(f"admin:registry_{model}_changelist")
    request.path += "".join(f"{_RENAMED.get(part, part)}/" for part in parts)
    match = resolve(f"/{request.path.removeprefix(get_script_prefix())}")
    return match.func(request, **match.kwargs)


@console_view(Capability.MANAGE_DEVICES)
def _selection(request: Any, name: str = "") -> Any:
    """An action on the devices that the query string names."""
    devices, request.GET = admin.site.get_model_admin(Client), request.GET.copy()
    ids, everything = ticked(Client, request.GET.pop("device", [])), request.GET.pop("all", [""])
    if not (action := ACTIONS.get(request.GET.pop("action", [name])[-1])):
        raise Http404
    selected = devices.get_changelist_instance(request).queryset
    return action(devices, request, selected if everything[-1] else selected.filter(id__in=ids))


_view, _DEVICES = console_view(Capability.VIEW_FLEET)(_serve), {"model": "client"}
urlpatterns = [
    path("devices/selection/", _selection),
    path("devices/selection/<slug:name>/", _selection),
    path("devices/<uuid:rest>/", _view, _DEVICES, "device"),
    path("register/", _view, _DEVICES | {"last": "add"}),
    path("registry/client/<uuid:rest>/delete/", _view, _DEVICES | {"last": "delete"}),
    *(
        path(f"{folder}/{rest}", _view, {"model": model})
        for folder, model in _FOLDERS.items()
        for rest in ("", "<path:rest>/")
    ),
]
