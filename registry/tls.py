"""Whom the server trusts when it connects out. Every connection checks both chain and name."""

import ssl
from typing import Any

from django.conf import settings


def client_context() -> ssl.SSLContext:
    return ssl.create_default_context(**authorities())


def authorities(only: str | None = None) -> dict[str, Any]:
    """For `ssl.create_default_context`: the file `only`, or the system's and QUATH_CA_BUNDLE."""
    if only:
        return {"cafile": only}
    if not settings.QUATH_PRIVATE_AUTHORITIES:
        return {}
    system = ssl.get_default_verify_paths()
    private = settings.QUATH_PRIVATE_AUTHORITIES
    return {"cafile": system.cafile, "capath": system.capath, "cadata": private}
