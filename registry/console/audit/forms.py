"""The reviewer's filters."""

from datetime import datetime, timedelta
from functools import partial
from itertools import groupby
from typing import Any

from django import forms
from django.db.models import Q
from django.utils import timezone

from protocol.refusals import Reason
from registry.audit.filters import CHANGES, UNSUCCESSFUL, Cursor, Filter, parse_moment
from registry.audit.reviews import Period
from registry.console.forms import checked
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.sentences import outcome_in_words
from registry.events.writing import FAILURE, SUCCESS
from registry.formats.ids import read_id
from registry.models import Administrator, Client
from registry.text import MAX_NAME, MAX_REASON

_MAX_WORDS, _MAX_CANDIDATES = 6, 10
_TOPICS = {"client": "Device", "channel": "Notice channel", "audit": "Audit trail"}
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


class MomentField(forms.CharField):
    """A date, or a date and a time."""

    def __init__(self, label: str, *, whole_day: bool = False) -> None:
        hint = {"placeholder": "YYYY-MM-DD hh:mm"}
        super().__init__(label=label, required=False, widget=forms.TextInput(hint))
        self._whole_day = whole_day

    def clean(self, value: object) -> datetime | None:
        text = super().clean(value)
        return checked(partial(parse_moment, whole_day=self._whole_day), text) if text else None


class FilterForm(forms.Form):
    q = forms.CharField(label="Search", required=False, max_length=MAX_NAME)
    device = forms.CharField(
        required=False,
        max_length=MAX_NAME,
        widget=forms.TextInput({"placeholder": "Name, serial or ID"}),
    )
    administrator = forms.ChoiceField(required=False, choices=_people)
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
        if (device_id := read_id(text)) and not Client.objects.filter(serial=text).exists():
            # A refused registration has events and no device.
            self.named = Client.objects.filter(id=device_id).first()
            return str(device_id)
        exact = Q(name=text) | Q(serial=text)
        in_part = Q(name__icontains=text) | Q(serial__icontains=text)
        found = tuple(Client.objects.filter(exact)[:_MAX_CANDIDATES])
        found = found or tuple(Client.objects.filter(in_part)[:_MAX_CANDIDATES])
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
        names = ("start", "end", "device", "administrator", "action", "outcome", "q")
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


class PeriodForm(forms.Form):
    first_day = forms.DateField(
        input_formats=["%Y-%m-%d"], widget=forms.TextInput({"type": "date"})
    )
    last_day = forms.DateField(input_formats=["%Y-%m-%d"], widget=forms.TextInput({"type": "date"}))

    @staticmethod
    def last_30_days() -> dict[str, str]:
        today = timezone.localdate()
        return {"first_day": str(today - timedelta(days=29)), "last_day": str(today)}

    def clean(self) -> None:
        if not self.errors:
            first, last = self.period
            if last < first:
                self.add_error("last_day", "This is before the first day.")
            elif first.year < 1970 or last.year > timezone.localdate().year + 1:
                self.add_error(None, "Choose days from 1970 to the end of next year.")

    @property
    def period(self) -> Period:
        return Period(self.cleaned_data["first_day"], self.cleaned_data["last_day"])


class SignOffForm(forms.Form):
    finding = forms.CharField(
        label="What the review found", max_length=MAX_REASON, widget=forms.Textarea({"rows": 3})
    )
