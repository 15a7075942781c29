from django.urls import include, path

app_name = "console"
urlpatterns = [
    path("", include(f"registry.console.{area}.urls"))
    for area in ("accounts", "audit", "bulk", "fleet", "policy")
]
