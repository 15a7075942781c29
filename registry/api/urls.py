from django.urls import include, path
from drf_spectacular.views import SpectacularJSONAPIView

from registry.api.views import MessagesView, RecoveryView, ServerKeysView

urlpatterns = [
    path("api/v1/messages/<str:suite>", MessagesView.as_view(), name="messages"),
    path("api/v1/server-keys/<str:suite>", ServerKeysView.as_view(), name="server-keys"),
    path("api/v1/recovery/<str:suite>", RecoveryView.as_view(), name="recovery"),
    path("api/v1/openapi.json", SpectacularJSONAPIView.as_view(), name="openapi"),
    path("", include("registry.api.checkpoints")),
    path("", include("registry.api.metadata")),
    path("", include("registry.api.probes")),
]
