"""Addresses of pages, for use outside the console."""

from django.conf import settings
from django.urls import get_script_prefix, reverse


def public_url(name: str, *args: object) -> str:
    """QUATH_URL has any sub-path, which `reverse` adds only in some threads."""
    return f"{settings.QUATH_URL}/{reverse(name, args=args).removeprefix(get_script_prefix())}"
