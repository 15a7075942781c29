"""Uploading a list, previewing it, and signing it."""

from uuid import UUID

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponseBase
from django.shortcuts import redirect

from registry.bulk.lists import DeviceList
from registry.bulk.plans import plan_for
from registry.bulk.problems import MAX_BYTES, BadList, Problem
from registry.console.access import actor_of, console_view, page, paged, submitted
from registry.console.bulk.handover import Handover
from registry.console.signing import SigningForm
from registry.errors import OperationError
from registry.models.batches import Batch
from registry.operations import batches
from registry.roles import Capability

ROWS_A_PAGE = 100
_BATCHES_A_PAGE = 20
_PROBLEMS_SHOWN = 500
_ENCODINGS = [
    ("", "Automatic"),
    ("cp1252", "Western European (Windows-1252)"),
    ("cp850", "Western European (DOS 850)"),
    ("mac_roman", "Western European (Mac)"),
    ("cp1250", "Central European (Windows-1250)"),
    ("cp1257", "Baltic (Windows-1257)"),
    ("cp1251", "Cyrillic (Windows-1251)"),
    ("cp1253", "Greek (Windows-1253)"),
    ("cp1254", "Turkish (Windows-1254)"),
    ("cp1255", "Hebrew (Windows-1255)"),
    ("cp1256", "Arabic (Windows-1256)"),
    ("cp874", "Thai (Windows-874)"),
    ("cp1258", "Vietnamese (Windows-1258)"),
    ("gb18030", "Simplified Chinese (GBK)"),
    ("cp950", "Traditional Chinese (Big5)"),
    ("cp932", "Japanese (Shift JIS)"),
    ("cp949", "Korean (Windows-949)"),
]


class UploadForm(forms.Form):
    file = forms.FileField(
        label="List of devices",
        help_text="CSV or xlsx, with up to 10,000 rows and 10 MB.",
        allow_empty_file=True,
        widget=forms.FileInput({"accept": ".csv,.tsv,.txt,.xlsx", "data-max-bytes": MAX_BYTES}),
    )
    encoding = forms.ChoiceField(
        choices=_ENCODINGS,
        required=False,
        help_text="Change it only if a CSV is refused, or its letters look wrong.",
    )


@console_view(Capability.MANAGE_DEVICES)
def upload(request: HttpRequest) -> HttpResponseBase:
    form = UploadForm(request.POST, request.FILES) if request.method == "POST" else UploadForm()
    problems: list[Problem] = []
    if form.is_valid():
        file, encoding = form.cleaned_data["file"], form.cleaned_data["encoding"]
        try:
            kept = batches.upload(actor_of(request), file.name, file.read(MAX_BYTES + 1), encoding)
            return redirect("console:bulk_preview", kept.id)
        except BadList as error:
            problems = error.problems
    newest_first = Batch.objects.select_related("created_by").order_by("-created_at")
    earlier = paged(request, newest_first, _BATCHES_A_PAGE)
    return page(
        request,
        "console/bulk/upload.html",
        "Bulk enrolment",
        form=form,
        problems=problems[:_PROBLEMS_SHOWN],
        problem_count=len(problems),
        earlier=earlier,
        batches=batches.with_counts(earlier),
    )


@console_view(Capability.MANAGE_DEVICES)
def preview(request: HttpRequest, upload_id: UUID) -> HttpResponseBase:
    if Batch.objects.filter(id=upload_id).exists():
        messages.info(request, "This list is already enrolled, so nothing more was added.")
        return redirect("console:batch", upload_id)
    kept = batches.find_upload(actor_of(request), upload_id)
    if kept is None:
        messages.warning(request, "That preview has expired. Upload the list again.")
        return redirect("console:bulk")
    devices = DeviceList.from_bytes(bytes(kept.content))
    form = SigningForm(request, submitted(request))
    if form.is_valid():
        handover = Handover()
        try:
            outcome = batches.enrol(actor_of(request), form.signer, devices, handover.keep, kept.id)
            if outcome.batch:
                return handover.page(request, outcome.batch, outcome=outcome)
        except OperationError as error:
            messages.error(request, str(error))
    plan = plan_for(devices.rows)
    rows = paged(request, devices.rows, ROWS_A_PAGE)
    return page(
        request,
        "console/bulk/preview.html",
        "Check the list",
        form=form,
        name=devices.name,
        new=len(plan.new),
        present=len(plan.present),
        warnings=devices.warnings + plan.warnings,
        earlier=batches.holding(plan.present.values()),
        pages=rows,
        rows=[(row, plan.present.get(row.number)) for row in rows],
    )
