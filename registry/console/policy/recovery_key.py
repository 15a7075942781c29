"""What the console says of the recovery key. Only commands change it."""

from typing import Any

from django.urls import reverse

from registry.console.background import Trouble
from registry.inventory import anchoring
from registry.keys import anchors


def section() -> dict[str, Any]:
    if (anchor := anchors.newest()) is None:
        return {"awaited": anchoring.is_awaited()}
    return {
        "awaited": anchoring.is_awaited(),
        "fingerprint": anchors.recovery_key_of(anchor).fingerprint.hex(),
        "anchor": anchor,
        "reach": anchoring.reach(anchor),
    }


def troubles() -> list[Trouble]:
    url = f"{reverse('console:server_keys')}#recovery"
    if anchors.newest() is None:
        text = "With no anchor, stolen or lost server keys mean re-enrolling every device by hand."
        return [Trouble("warning", "There is no recovery key.", text, url, "Make one")]
    if anchoring.is_awaited():
        text = "Keys were made for one, and it has not been installed."
        return [Trouble("warning", "A new anchor is awaited.", text, url, "Finish it")]
    return []
