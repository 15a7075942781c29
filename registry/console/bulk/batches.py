"""A batch's page, and reissuing its credentials."""

from uuid import UUID

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponseBase
from django.shortcuts import get_object_or_404, redirect

from registry.console.access import actor_of, console_view, page, paged, submitted
from registry.console.bulk.handover import Handover
from registry.console.bulk.uploads import ROWS_A_PAGE
from registry.console.forms import ReasonForm
from registry.console.signing import SigningForm
from registry.errors import OperationError
from registry.models.batches import Batch
from registry.operations import batches
from registry.roles import Capability


class ReissueForm(SigningForm, ReasonForm):
    #: The issue that the person saw. Reloading the answer must not void what they just saved.
    issue = forms.IntegerField(widget=forms.HiddenInput)


@console_view(Capability.VIEW_FLEET)
def detail(request: HttpRequest, batch_id: UUID) -> HttpResponseBase:
    batch = get_object_or_404(Batch.objects.select_related("created_by"), id=batch_id)
    members = batch.members.select_related("client").order_by("row")
    return page(
        request,
        "console/bulk/batch.html",
        f"Batch {batch.name}",
        batch=batch,
        waiting=batches.reissuable(batch).count(),
        pages=paged(request, members, ROWS_A_PAGE),
    )


@console_view(Capability.MANAGE_DEVICES)
def reissue(request: HttpRequest, batch_id: UUID) -> HttpResponseBase:
    batch = get_object_or_404(Batch, id=batch_id)
    form = ReissueForm(request, submitted(request), initial={"issue": batch.issue})
    if form.is_valid():
        handover, reason = Handover(), form.cleaned_data["reason"]
        batch.issue = form.cleaned_data["issue"]
        try:
            outcome = batches.reissue(actor_of(request), form.signer, batch, reason, handover.keep)
        except OperationError as error:
            messages.error(request, str(error))
            return redirect("console:batch", batch.id)
        return handover.page(request, outcome.batch or batch, outcome=outcome)
    return page(
        request,
        "console/bulk/reissue.html",
        "Reissue unclaimed credentials",
        batch=batch,
        form=form,
        waiting=batches.reissuable(batch).count(),
    )
