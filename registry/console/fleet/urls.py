from django.urls import path

from registry.console.fleet import changes, credentials, device, selections

urlpatterns = [
    path("register/", credentials.register, name="register"),
    path("devices/selection/", selections.choose, name="selection"),
    path("devices/selection/<slug:name>/", selections.act, name="selection_action"),
    path("devices/<uuid:pk>/", device.device_page, name="device"),
    path(
        "devices/<uuid:pk>/credentials/<int:count>/",
        credentials.progress,
        name="credential_progress",
    ),
    path(
        "devices/<uuid:pk>/tokens/<int:token_id>/revoke/", changes.revoke_token, name="revoke_token"
    ),
    path("devices/<uuid:pk>/edit/", changes.edit, name="edit_device"),
    path("devices/<uuid:pk>/grant/", changes.set_grant, {"granted": True}, name="grant_to_device"),
    path(
        "devices/<uuid:pk>/withdraw/",
        changes.set_grant,
        {"granted": False},
        name="withdraw_from_device",
    ),
    path("devices/<uuid:pk>/<slug:name>/", changes.act, name="device_action"),
]
