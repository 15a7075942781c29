"""RFC 8414, from which OAuth libraries learn where to introspect and to revoke."""

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.urls import re_path

from registry.api.replies import json_reply, not_allowed


def metadata(request: HttpRequest) -> HttpResponse:
    if request.method not in ("GET", "HEAD"):
        return not_allowed("GET, HEAD").as_response()
    document = {
        "issuer": settings.QUATH_URL,
        # Tokens come from STAMP, and from no OAuth grant.
        "response_types_supported": [],
        "grant_types_supported": [],
        "introspection_endpoint": f"{settings.QUATH_URL}/api/v1/introspect",
        "introspection_endpoint_auth_methods_supported": [
            "client_secret_basic",
            "client_secret_post",
        ],
        "revocation_endpoint": f"{settings.QUATH_URL}/api/v1/revoke",
        "revocation_endpoint_auth_methods_supported": ["none"],
    }
    return json_reply(200, document).as_response()


# An issuer's own path follows the first. The second is where many libraries look (section 5).
urlpatterns = [
    re_path(r"^\.well-known/oauth-authorization-server(?:/.*)?$", metadata, name="metadata"),
    re_path(r"^\.well-known/openid-configuration$", metadata, name="metadata"),
]
