"""Which devices a query string asks for. The list and the actions on it read it the same way."""

import re
from datetime import datetime
from typing import Any
from uuid import UUID

from django import forms
from django.db import connection
from django.db.models import Q, QuerySet
from django.db.models.functions import Collate, Upper
from django.db.models.lookups import Contains

from registry.console.fleet import conditions
from registry.errors import OperationError
from registry.models import Administrator, Client, Group, Key
from registry.models.fields import SUITE_CHOICES
from registry.text import MAX_NAME, clean_text

MAX_WORDS = 8
_TEXT_COLUMNS = ("name", "serial", "model", "location")
# Fewer digits than these are more likely part of a serial than the start of an ID.
_HEXADECIMAL = re.compile(r"[0-9a-f]{8,64}")


class DeviceFilter(forms.Form):
    q = forms.CharField(
        label="Search",
        required=False,
        max_length=MAX_NAME,
        widget=forms.SearchInput({"placeholder": "Name, serial, place, ID or fingerprint"}),
    )
    show = forms.ChoiceField(
        label="State",
        required=False,
        choices=[("", "Any"), *((c.key, c.label) for c in conditions.CONDITIONS.values())],
    )
    group = forms.ModelChoiceField(
        Group.objects.order_by("name"), required=False, empty_label="Any"
    )
    suite = forms.TypedChoiceField(
        required=False, coerce=int, choices=[("", "Any"), *SUITE_CHOICES]
    )
    registered_by = forms.ModelChoiceField(
        Administrator.objects.all(), required=False, widget=forms.HiddenInput
    )

    def clean_q(self) -> str:
        try:
            return clean_text(" ".join(self.cleaned_data["q"].split()), "search")
        except OperationError as error:
            raise forms.ValidationError(str(error)) from None

    @property
    def chosen(self) -> dict[str, Any]:
        return {name: value for name, value in self.cleaned_data.items() if value}

    @property
    def must_scan(self) -> bool:
        """Whether every device must be looked at, to find what are usually few."""
        return "q" in self.chosen or self.chosen.get("show", "active") != "active"

    def devices(self, now: datetime) -> QuerySet[Client]:
        """None at all if a filter is wrong: dropping it would widen what an action applies to."""
        if not self.is_valid():
            return Client.objects.none()
        chosen = self.chosen
        text, condition = chosen.pop("q", ""), chosen.pop("show", "")
        devices = Client.objects.filter(**chosen)
        if text:
            devices = devices.filter(_described_by(text) | _identified_by(text))
        return conditions.having(devices, condition, now) if condition else devices


def _described_by(text: str) -> Q:
    words = text.split(maxsplit=MAX_WORDS - 1)
    return Q(*(_mentions(word) for word in words))


def _mentions(word: str) -> Q:
    if word.isascii() and connection.vendor == "postgresql":
        # Changing case by the database's locale would be most of the cost of a search.
        columns = (Upper(Collate(column, "C")) for column in _TEXT_COLUMNS)
        return Q(*(Contains(column, word.upper()) for column in columns), _connector=Q.OR)
    # Neither SQLite nor a PostgreSQL in the C locale knows the case of letters beyond ASCII.
    spellings = {word} if word.isascii() else {word, word.lower(), word.upper(), word.capitalize()}
    tests = [(f"{column}__icontains", one) for column in _TEXT_COLUMNS for one in spellings]
    return Q(*tests, _connector=Q.OR)


def _identified_by(text: str) -> Q:
    """By the start of its ID, or of the fingerprint of any key that it has had."""
    digits = re.sub(r"[\s:{}…-]", "", text.lower())
    if not _HEXADECIMAL.fullmatch(digits):
        return Q()
    keys = Key.objects.filter(fingerprint__startswith=digits)
    if connection.vendor == "sqlite":
        # Its LIKE cannot use the index.
        keys = keys.filter(fingerprint__range=(digits, digits.ljust(64, "f")))
    found = Q(id__in=keys.values("owner_id"))
    if len(digits) <= 32:
        found |= Q(id__range=[UUID(digits.ljust(32, filler)) for filler in "0f"])
    return found
