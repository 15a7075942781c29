"""Searching devices, fast enough for a large fleet."""

import re
from uuid import UUID

from django.db import connection
from django.db.models import Exists, OuterRef, Q, QuerySet
from django.db.models.functions import Coalesce

from registry.formats.ids import read_id
from registry.models import Client, Key
from registry.models.clients import Attributes
from registry.text import caseless

MAX_WORDS = 8
# Fewer digits than these are more likely part of a serial than the start of an ID.
_HEXADECIMAL = re.compile(r"[0-9a-f]{8,64}")


def device_ids(text: str) -> QuerySet[Attributes, UUID]:
    """By words that describe it, or the start of its ID or of any fingerprint that it has had.

    In the order of their names. It is one scan of one table, however many words there are.
    """
    words = caseless(text).split(maxsplit=MAX_WORDS - 1)
    found = Q(*(Q(words__contains=word) for word in words))
    if digits := hexadecimal(text):
        found |= Q(client__in=keys_starting(digits).values("owner_id"))
        if len(digits) <= 32:
            low, high = (UUID(digits.ljust(32, filler)) for filler in "0f")
            found |= Q(client__gte=low, client__lte=high)
    return Attributes.objects.filter(found).order_by("name", "pk").values_list("pk", flat=True)


def among(devices: QuerySet[Client], text: str) -> QuerySet[Client]:
    found = device_ids(text)
    if connection.vendor == "sqlite":
        # It gathers numbers far faster than random IDs.
        return devices.filter(key__in=found.values("client__key"))
    # Wrapped, so that PostgreSQL hashes the matches. As a join it would look each device up.
    return devices.filter(Coalesce(Exists(found.filter(client=OuterRef("id"))), False))


def hexadecimal(text: str) -> str:
    digits = re.sub(r"[\s:{}…-]", "", str(read_id(text) or text).lower())
    return digits if _HEXADECIMAL.fullmatch(digits) else ""


def keys_starting(text: str) -> QuerySet[Key]:
    digits = hexadecimal(text)
    keys = Key.objects.filter(fingerprint__startswith=digits)
    if connection.vendor == "sqlite":
        # Its LIKE cannot use the index.
        keys = keys.filter(fingerprint__range=(digits, digits.ljust(64, "f")))
    return keys if digits else keys.none()
