from django.urls import path, re_path

from registry.console.audit import downloads, report, trail

urlpatterns = [
    path("audit/", trail.trail, name="audit"),
    path("audit/devices/<uuid:device_id>/", trail.timeline, name="audit_timeline"),
    # Signed, since an alarm may name a row that was inserted with a negative ID.
    re_path(r"^audit/events/(?P<event_id>-?[0-9]{1,19})/$", trail.event, name="audit_event"),
    path("audit/report/", report.report, name="audit_report"),
    path("audit/seal/", downloads.seal, name="audit_seal"),
    path("audit/download/", downloads.download, name="audit_download"),
]
