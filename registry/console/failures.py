"""The pages for requests that went wrong."""

import logging

from django.conf import settings
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.utils.http import url_has_allowed_host_and_scheme

from registry.accounts import links


def csrf_failure(request: HttpRequest, reason: str = "") -> HttpResponse:
    """Nearly always a form from before a sign-in, or an address other than QUATH_URL."""
    is_ours = url_has_allowed_host_and_scheme(request.path, None)
    context = {
        "is_foreign": reason.startswith(("Origin", "Referer")),
        "again": request.path if is_ours else "/",
        "url": settings.QUATH_URL,
    }
    return render(request, "403_csrf.html", context, status=403)


def hide_links(record: logging.LogRecord) -> bool:
    """Django's warnings quote the path and the Referer, where a mangled link may turn up."""
    message = record.getMessage()
    if links.TOKEN.search(message):
        record.msg, record.args = links.TOKEN.sub("[link]", message), ()
    return True


for _name in ("django.request", "django.security.csrf"):
    logging.getLogger(_name).addFilter(hide_links)
