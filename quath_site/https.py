"""Sending browsers to an https QUATH_URL, without a redirect loop behind a misconfigured proxy."""

from collections.abc import Callable

from django.conf import settings
from django.http import HttpRequest, HttpResponse, HttpResponseBase, HttpResponseRedirect

# A request that comes back with this mark, and still looks like plain HTTP, would loop.
_MARK = "sent-to-https"
_EXPLANATION = """\
Quath cannot tell that this connection is encrypted, so it will not show the console.

QUATH_URL is {url}, but the request reached Quath as plain HTTP from {source}.
If a proxy handles TLS:

  1. Have the proxy send the header "X-Forwarded-Proto: https".
  2. Put the proxy's address in QUATH_TRUSTED_PROXIES, and restart Quath.
"""

Handler = Callable[[HttpRequest], HttpResponseBase]


def require_https(get_response: Handler) -> Handler:
    def middleware(request: HttpRequest) -> HttpResponseBase:
        if not settings.SECURE_SSL_REDIRECT:
            return get_response(request)
        url = f"{settings.QUATH_URL}/{request.get_full_path_info().lstrip('/')}"
        is_marked = url.endswith((f"?{_MARK}", f"&{_MARK}"))
        if request.is_secure():
            if is_marked:
                return HttpResponseRedirect(url[: -len(_MARK) - 1])
            return get_response(request)
        if is_marked or request.headers.get("X-Forwarded-Proto") == "https":
            text = _EXPLANATION.format(url=settings.QUATH_URL, source=request.META["REMOTE_ADDR"])
            headers = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
            return HttpResponse(text, "text/plain", 400, headers=headers)
        separator = "&" if "?" in url else "?"
        return HttpResponseRedirect(f"{url}{separator}{_MARK}")

    return middleware
