from django.urls import path

from registry.console.bulk import batches, exports, uploads

urlpatterns = [
    path("bulk/", uploads.upload, name="bulk"),
    path("bulk/blank.xlsx", exports.blank_list, name="bulk_blank"),
    path("bulk/preview/<uuid:upload_id>/", uploads.preview, name="bulk_preview"),
    path("bulk/batches/<uuid:batch_id>/", batches.detail, name="batch"),
    path("bulk/batches/<uuid:batch_id>/reissue/", batches.reissue, name="batch_reissue"),
    path("export/", exports.export_devices, name="export_devices"),
]
