from django.contrib import admin
from django.urls import include, path
from django.views.generic import RedirectView

urlpatterns = [
    path("", RedirectView.as_view(pattern_name="admin:index")),
    path("admin/", include("registry.console.urls")),
    path("admin/", admin.site.urls),
    # Listed for OpenAPI and for `reverse`. The dispatcher serves them without middleware.
    path("", include("registry.api.urls")),
]
