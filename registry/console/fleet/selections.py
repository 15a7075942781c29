"""One action on many devices: those ticked in the list, or all that match its filters.

The query string names them. Each device is its own operation with its own audit event, so a large
selection is worked through in steps, and one that is cut short leaves nothing half done.
"""

import hashlib
import time
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from django import forms
from django.contrib import messages
from django.core import signing
from django.core.exceptions import BadRequest
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponseBase
from django.shortcuts import redirect
from django.template.defaultfilters import pluralize
from django.urls import reverse
from django.utils import timezone

from registry.console.access import actor_of, console_view, page, submitted
from registry.console.fleet import conditions, handover
from registry.console.fleet.actions import DeviceAction
from registry.console.fleet.changes import action_named
from registry.console.fleet.forms import ReenrolForm, show_error
from registry.console.fleet.search import DeviceFilter
from registry.errors import NotAllowed, OperationError
from registry.models import Client
from registry.roles import Capability

#: Well inside any proxy's patience.
STEP_SECONDS = 5.0
SHOWN = 8
_PROGRESS = "progress of an action"
_CHANGED = "The devices have changed since this form was opened. Check them, and send it again."
_STOPPED = "Other devices match now than those you confirmed, so the rest were left as they are."


@dataclass
class Progress:
    """It travels in the page, signed, from one step to the next."""

    total: int
    started_at: float
    last_id: str = UUID(int=0).hex
    #: A digest of the IDs that the last step left to do.
    remaining: str = ""
    changed: int = 0
    needless: int = 0
    failed: int = 0
    failures: list[str] = field(default_factory=list)

    @property
    def seen(self) -> int:
        return self.changed + self.needless + self.failed


@console_view(Capability.MANAGE_DEVICES)
def choose(request: HttpRequest) -> HttpResponseBase:
    """Where the list's form arrives, with the action among its fields."""
    query = request.GET.copy()
    name = query.pop("action", [""])[-1]
    if not name:
        messages.warning(request, "Choose an action first.")
        return redirect(_back(request))
    url = reverse("console:selection_action", args=[action_named(name).name])
    return redirect(f"{url}?{query.urlencode()}")


@console_view(Capability.MANAGE_DEVICES)
def act(request: HttpRequest, name: str) -> HttpResponseBase:
    action, selected = action_named(name), _selected(request)
    data = submitted(request)
    form = ReenrolForm(request, data) if action.form is ReenrolForm else action.form(data)
    if data and "progress" in data and action.operation and form.is_valid():
        return _step(request, action, selected, form, _resumed(request))

    members = list(selected.order_by("id").values_list("id", "reenrolments"))
    if refusal := _refusal(action, len(members)):
        messages.warning(request, refusal)
        return redirect(_back(request))
    digest = hashlib.sha3_256(b"".join(i.bytes + n.to_bytes(8) for i, n in members)).hexdigest()
    if action.final and len(members) > 1:
        _ask_for_count(form, len(members))
    if form.is_valid():
        try:
            if request.POST.get("members") != digest:
                raise OperationError(_CHANGED)
            if isinstance(form, ReenrolForm):
                return handover.reenrol(request, form, dict(members))
            return _step(request, action, selected, form, Progress(len(members), time.time()))
        except OperationError as error:
            show_error(form, error)
    first = selected.order_by("name", "id").values_list("id", flat=True)[:SHOWN]
    return page(
        request,
        "console/fleet/selection.html",
        f"{action.label}: {_devices(len(members))}",
        chosen=action,
        form=form,
        members=digest,
        rows=conditions.standings(first, timezone.now()),
        more=max(0, len(members) - SHOWN),
        back=_back(request),
    )


def _selected(request: HttpRequest) -> QuerySet[Client]:
    if request.GET.get("all"):
        return DeviceFilter(request.GET).devices(timezone.now())
    try:
        return Client.objects.filter(id__in=[UUID(text) for text in request.GET.getlist("device")])
    except ValueError:
        raise BadRequest("A device's ID is not a UUID.") from None


def _refusal(action: DeviceAction, count: int) -> str:
    if not count:
        return "No device is selected, so nothing was done."
    if action.form is ReenrolForm and count > handover.MAX_DEVICES:
        return f"At most {handover.MAX_DEVICES} devices can be re-enrolled at once. Select fewer."
    return ""


def _ask_for_count(form: forms.Form, count: int) -> None:
    def check(text: str) -> None:
        if text.replace(",", "") != str(count):
            raise forms.ValidationError(f"This applies to {_devices(count)}.")

    label = f"Type the number of devices, {count}, to confirm"
    form.fields["count"] = forms.CharField(label=label, validators=[check])


def _resumed(request: HttpRequest) -> Progress:
    try:
        return Progress(
            **signing.loads(request.POST["progress"], salt=_salt(request), max_age=3600)
        )
    except signing.BadSignature:
        raise BadRequest("This action is out of date. Start it again.") from None


def _salt(request: HttpRequest) -> str:
    return f"{_PROGRESS} {request.get_full_path()}"


def _step(
    request: HttpRequest,
    action: DeviceAction,
    selected: QuerySet[Client],
    form: forms.Form,
    progress: Progress,
) -> HttpResponseBase:
    actor, deadline = actor_of(request), time.monotonic() + STEP_SECONDS
    started = datetime.fromtimestamp(progress.started_at, UTC)
    waiting = selected.filter(id__gt=progress.last_id, registered_at__lte=started)
    ids = list(waiting.order_by("id").values_list("id", flat=True))
    if action.final and progress.remaining not in ("", _digest(ids)):
        # A device that has only now come to match the filter was never confirmed.
        messages.warning(request, _STOPPED)
        ids = []
    for done, client_id in enumerate(ids, 1):
        try:
            changed = action.run(actor, client_id, form.cleaned_data)
            progress.changed += changed
            progress.needless += not changed
        except NotAllowed:
            raise
        except OperationError as error:
            progress.failed += 1
            progress.failures = [*progress.failures, str(error)][:SHOWN]
        progress.last_id = client_id.hex
        if time.monotonic() >= deadline and done < len(ids):
            progress.remaining = _digest(ids[done:])
            context: dict[str, Any] = {"form": form, "progress": progress, "back": _back(request)}
            context["state"] = signing.dumps(asdict(progress), salt=_salt(request))
            title = f"{action.label}: {_devices(progress.total)}"
            return page(request, "console/fleet/progress.html", title, **context)
    _report(request, action, progress)
    return redirect(_back(request))


def _digest(ids: list[UUID]) -> str:
    return hashlib.sha3_256(b"".join(client_id.bytes for client_id in ids)).hexdigest()


def _report(request: HttpRequest, action: DeviceAction, progress: Progress) -> None:
    if progress.changed:
        messages.success(request, f"{_devices(progress.changed)}: {action.done}.")
    if progress.needless:
        messages.info(request, f"{_devices(progress.needless)}: {action.needless}.")
    if progress.failed:
        causes = " ".join(dict.fromkeys(progress.failures))
        messages.error(request, f"{_devices(progress.failed)} could not be changed. {causes}")


def _back(request: HttpRequest) -> str:
    filters = {name: request.GET.get(name) for name in DeviceFilter.base_fields}
    return conditions.list_url(**{name: value for name, value in filters.items() if value})


def _devices(count: int) -> str:
    return f"{count:,} device{pluralize(count)}"
