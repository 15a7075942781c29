"""Searching devices, fast enough for a large fleet."""

import re
from uuid import UUID

from django.db import connection
from django.db.models import Q, QuerySet
from django.db.models.functions import Collate, Upper
from django.db.models.lookups import Contains

from registry.formats.ids import read_id
from registry.models import Key

MAX_WORDS = 8
_TEXT_COLUMNS = ("name", "serial", "model", "location")
# Fewer digits than these are more likely part of a serial than the start of an ID.
_HEXADECIMAL = re.compile(r"[0-9a-f]{8,64}")


def matching(text: str) -> Q:
    """By words that describe it, or the start of its ID or of any fingerprint that it has had."""
    found = Q(*(_mentions(word) for word in text.split(maxsplit=MAX_WORDS - 1)))
    if digits := hexadecimal(text):
        found |= Q(id__in=keys_starting(digits).values("owner_id"))
        if len(digits) <= 32:
            found |= Q(id__range=[UUID(digits.ljust(32, filler)) for filler in "0f"])
    return found


def _mentions(word: str) -> Q:
    if word.isascii() and connection.vendor == "postgresql":
        # Changing case by the database's locale would be most of the cost of a search.
        columns = (Upper(Collate(column, "C")) for column in _TEXT_COLUMNS)
        return Q(*(Contains(column, word.upper()) for column in columns), _connector=Q.OR)
    # Neither SQLite nor a PostgreSQL in the C locale knows the case of letters beyond ASCII.
    spellings = {word} if word.isascii() else {word, word.lower(), word.upper(), word.capitalize()}
    tests = [(f"{column}__icontains", one) for column in _TEXT_COLUMNS for one in spellings]
    return Q(*tests, _connector=Q.OR)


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
