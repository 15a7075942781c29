"""The page for a form that fails Django's CSRF check."""

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render


def csrf_failure(request: HttpRequest, reason: str = "") -> HttpResponse:
    """Nearly always a form from before a sign-in, or an address other than QUATH_URL."""
    context = {
        "is_foreign": reason.startswith(("Origin", "Referer")),
        "title": "That form was not accepted",
        "url": settings.QUATH_URL,
    }
    return render(request, "403_csrf.html", context, status=403)
