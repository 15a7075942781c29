"""Searching devices, fast enough for a large fleet."""

import re
from uuid import UUID

from django.db import connection
from django.db.models import Exists, Func, OuterRef, Q, QuerySet
from django.db.models.functions import Collate, Upper
from django.db.models.lookups import Regex

from registry.database.texts import holds
from registry.formats.ids import read_id
from registry.models import Key
from registry.models.clients import Attributes
from registry.store.descriptions import TEXT_FIELDS

MAX_WORDS = 8
# Fewer digits than these are more likely part of a serial than the start of an ID.
_HEXADECIMAL = re.compile(r"[0-9a-f]{8,64}")


def matching(text: str) -> Q:
    """By words that describe it, or the start of its ID or of any fingerprint that it has had."""
    found = _mentioning(text.split(maxsplit=MAX_WORDS - 1))
    if digits := hexadecimal(text):
        found |= Q(id__in=keys_starting(digits).values("owner_id"))
        if len(digits) <= 32:
            found |= Q(id__range=[UUID(digits.ljust(32, filler)) for filler in "0f"])
    return found


def _mentioning(words: list[str]) -> Q:
    """Two scans, however many words there are: a row of attributes repeats its device's columns."""
    if not words:
        return Q()
    holders = Attributes.objects.filter(*(holds("words", word.casefold()) for word in words))
    in_own_columns = Q(*map(_in_own_columns, words))
    if connection.vendor == "sqlite":
        # It gathers numbers far faster than random IDs.
        return Q(key__in=holders.values("client__key")) | in_own_columns
    return Exists(holders.filter(client=OuterRef("id"))) | in_own_columns


def _in_own_columns(word: str) -> Q:
    if connection.vendor == "postgresql":
        # Changing case by the database's locale would be most of the cost of a search.
        joined = Func(*TEXT_FIELDS, template="(%(expressions)s)", arg_joiner=" || chr(10) || ")
        text = Collate(joined, "C")
        if word.isascii():
            return holds(Upper(text), word.upper())
        cases = ("|".join(map(re.escape, {one, one.lower(), one.upper()})) for one in word)
        return Q(Regex(text, "".join(f"(?:{either})" for either in cases)))
    # SQLite does not know the case of letters beyond ASCII.
    spellings = {word} if word.isascii() else {word, word.lower(), word.upper(), word.capitalize()}
    tests = [(f"{column}__icontains", one) for column in TEXT_FIELDS for one in spellings]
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
