"""The pages that are not a ModelAdmin's."""

from django.urls import include, path

from registry.console.fleet import actions, credentials
from registry.console.policy import server_keys

app_name = "console"
urlpatterns = [
    *(path("", include(f"registry.console.{area}.urls")) for area in ("accounts", "audit", "bulk")),
    path(
        "devices/<uuid:pk>/credentials/<int:count>/",
        credentials.progress,
        name="credential_progress",
    ),
    path(
        "devices/<uuid:pk>/tokens/<int:token_id>/revoke/", actions.revoke_token, name="revoke_token"
    ),
    path("server-keys/", server_keys.key_list, name="server_keys"),
    path("server-keys/rotate/", server_keys.rotate, name="rotate_server_keys"),
    path("", include("registry.console.released")),
]
