"""The trail's filters as text, for the console and the management API alike."""

from datetime import datetime
from itertools import groupby
from typing import Any

from django import forms
from django.db.models import Q

from protocol.refusals import Reason
from registry.audit.filters import CHANGES, UNSUCCESSFUL, Cursor, Filter, parse_moment
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.sentences import outcome_in_words
from registry.events.writing import FAILURE, SUCCESS
from registry.formats.ids import read_id
from registry.models import Administrator, ApiKey, Client
from registry.text import MAX_NAME

_MAX_WORDS, _MAX_CANDIDATES = 6, 10
_TOPICS = {"client": "Device", "channel": "Notice channel", "audit": "Audit trail"}
_TOPICS["api_key"] = "API key"
_OUTCOMES = (
    SUCCESS, FAILURE, *(reason.name.lower() for reason in Reason), "active", "insufficient_scope",
    "unsigned", "bad_signature", "stale", "replayed",
)  # fmt: skip


def _action_choices() -> list[tuple[str, Any]]:
    choices: list[tuple[str, Any]] = [("", "Any"), (CHANGES, "All but routine")]
    for topic, actions in groupby(Action, lambda action: action.partition(".")[0]):
        label = _TOPICS.get(topic, topic.capitalize())
        names = [(a.value, f"{label}: {a.partition('.')[2].replace('_', ' ')}") for a in actions]
        choices.append((label, names))
    return choices


def _people() -> list[tuple[str, str]]:
    people = Administrator.objects.order_by("name").values_list("id", "name")
    return [("", "Anyone"), *((str(id_), name) for id_, name in people)]


def _keys() -> list[tuple[str, str]]:
    keys = ApiKey.objects.order_by("name", "-created_at")
    return [("", "Any"), *((str(k.id), k.name + " (revoked)" * bool(k.revoked_at)) for k in keys)]


class MomentField(forms.CharField):
    """A date, or a date and a time."""

    def __init__(self, label: str, *, whole_day: bool = False) -> None:
        hint = {"placeholder": "YYYY-MM-DD hh:mm"}
        super().__init__(label=label, required=False, widget=forms.TextInput(hint))
        self._whole_day = whole_day

    def clean(self, value: object) -> datetime | None:
        text = super().clean(value)
        try:
            return parse_moment(text, whole_day=self._whole_day) if text else None
        except OperationError as error:
            raise forms.ValidationError(str(error)) from None


class FilterForm(forms.Form):
    q = forms.CharField(label="Search", required=False, max_length=MAX_NAME)
    device = forms.CharField(
        required=False,
        max_length=MAX_NAME,
        widget=forms.TextInput({"placeholder": "Name, tag, serial or ID"}),
    )
    administrator = forms.ChoiceField(required=False, choices=_people)
    api_key = forms.ChoiceField(label="API key", required=False, choices=_keys)
    action = forms.ChoiceField(required=False, choices=_action_choices)
    outcome = forms.ChoiceField(
        required=False,
        choices=[
            ("", "Any"),
            (UNSUCCESSFUL, "Refused or failed"),
            *((name, outcome_in_words(name).capitalize()) for name in _OUTCOMES),
        ],
    )
    start = MomentField("From")
    end = MomentField("To", whole_day=True)

    #: Whether part of a name or serial will do. A person sees which device was taken.
    guesses = True
    #: The one device that the filter names, or else those that it could mean.
    named: Client | None = None
    candidates: tuple[Client, ...] = ()

    def clean_q(self) -> str:
        if len(words := self.cleaned_data["q"].split()) > _MAX_WORDS:
            raise forms.ValidationError(f"Use at most {_MAX_WORDS} words.")
        return " ".join(words)

    def clean_device(self) -> str:
        if not (text := self.cleaned_data["device"]):
            return ""
        numbered = Q(serial=text) | Q(asset_tag=text)
        if device_id := read_id(text):
            self.named = Client.objects.filter(id=device_id).first()
            # A refused registration has events and no device.
            if self.named or not Client.objects.filter(numbered).exists():
                return str(device_id)
        exact = Q(name=text) | numbered
        in_part = Q(name__icontains=text) | Q(serial__icontains=text)
        found = tuple(Client.objects.filter(exact)[:_MAX_CANDIDATES])
        if self.guesses and not found:
            found = tuple(Client.objects.filter(in_part)[:_MAX_CANDIDATES])
        if not found:
            raise forms.ValidationError("No device is called that now. Try it under Search.")
        if len(found) > 1:
            self.candidates = found
            raise forms.ValidationError("Several devices match.")
        self.named = found[0]
        return str(found[0].id)

    def clean(self) -> None:
        start, end = self.cleaned_data.get("start"), self.cleaned_data.get("end")
        if start and end and end <= start:
            self.add_error("end", "This is before the start.")

    @property
    def filter(self) -> Filter:
        names = ("start", "end", "device", "administrator", "action", "outcome", "q", "api_key")
        return Filter(*(self.cleaned_data[name] for name in names))


def cursor_text(cursor: Cursor) -> str:
    return f"{cursor.time.isoformat()}_{'' if cursor.id is None else cursor.id}"


def parse_cursor(text: str) -> Cursor | None:
    """None, which is the first page, for anything but `cursor_text`."""
    time, _, event_id = text.partition("_")
    try:
        return Cursor(parse_moment(time), int(event_id[:18]) if event_id else None)
    except (OperationError, ValueError):
        return None
