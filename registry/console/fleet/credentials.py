"""Registering a device, and the one page that shows its credential."""

from base64 import b64encode
from datetime import timedelta
from urllib.parse import urlsplit
from uuid import UUID

from django.http import Http404, HttpRequest, HttpResponseBase, JsonResponse
from django.utils import timezone
from django.utils.text import slugify

from protocol.credentials import Credential
from protocol.host import qr
from protocol.host.addresses import is_loopback
from protocol.server.records import Origin
from registry.console.access import actor_of, console_view, page
from registry.console.fleet.forms import OneReenrolForm
from registry.errors import OperationError
from registry.inventory import conditions
from registry.models import Client
from registry.operations import enrolment
from registry.roles import Capability


def reenrol(request: HttpRequest, device: Client, form: OneReenrolForm) -> HttpResponseBase:
    values = form.cleaned_data
    if values["count"] != device.reenrolments:
        raise OperationError(
            f"{device.name} has been re-enrolled since this form was opened, so nothing was "
            "changed. If that credential is lost, start again from the device's page."
        )
    made = enrolment.reenroll(
        actor_of(request), form.signer, device, values["reason"], values["suite"]
    )
    return credential_page(request, made)


def credential_page(request: HttpRequest, credential: Credential) -> HttpResponseBase:
    """Answer the POST itself with this. A redirect would mean keeping the key somewhere."""
    device = Client.objects.select_related("group").get(id=credential.client_id)
    text, window = credential.to_text(), device.group.claim_window
    return page(
        request,
        "console/fleet/credential.html",
        f"Credential for {device.name}",
        device=device,
        credential=text,
        command=f"quath-device enroll {text}",
        image=qr.data_url(text, scale=5),
        file=b64encode(f"{text}\n".encode()).decode(),
        file_name=f"quath-{slugify(device.name)[:40] or device.id.hex[:8]}.txt",
        claim_by=None if window is None else device.key_installed_at + timedelta(seconds=window),
        server_url=credential.server_url,
        is_loopback=is_loopback(urlsplit(credential.server_url).hostname),
    )


@console_view(Capability.VIEW_FLEET)
def progress(request: HttpRequest, pk: UUID, count: int) -> HttpResponseBase:
    """What has become of the credential that was issued after `count` re-enrolments."""
    if not (found := conditions.standings([pk], timezone.now())):
        raise Http404
    device, state, *_ = found[0]
    # Spent: the key on the page can never be used again, so the page may drop it.
    spent = device.reenrolments != count or device.key_origin == Origin.CYCLE
    if device.reenrolments != count:
        tone, text = "warning", "A newer credential has replaced this one."
    elif device.claimed:
        tone, text = "success", f"{device.name} is online."
        if spent:
            text += " It has replaced this key with its own, so the credential is spent."
    elif state.key == "unclaimed":
        tone, text = "info", "Waiting for the device to come online."
    else:
        tone, text = "warning", f"The device is {state.label.lower()}, and cannot come online."
    return JsonResponse({"tone": tone, "text": text, "spent": spent})
