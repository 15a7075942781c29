"""The forms about devices. The operations behind them hold the rules."""

from typing import Any
from uuid import UUID, uuid4

from django import forms
from django.conf import settings
from django.core import signing

from protocol.suites import SUITES, Suite
from registry.console.signing import SigningForm
from registry.errors import NotAllowed, OperationError
from registry.keys.suites import default_suite
from registry.models import DEFAULT_GROUP, Group
from registry.store.changes import Description
from registry.text import MAX_NAME, MAX_REASON, clean_reason

_TICKET = "device to register"


def show_error(form: forms.BaseForm, error: OperationError) -> None:
    if isinstance(error, NotAllowed):
        raise error
    form.add_error(error.field if error.field in form.fields else None, str(error))


def _suite_choices() -> list[tuple[str, str]]:
    suites: tuple[Suite, ...] = settings.QUATH_SUITES
    return [(suite.name, f"{suite.name} (security level {suite.level})") for suite in suites]


def _suite_field(help_text: str, blank: str = "") -> forms.TypedChoiceField:
    return forms.TypedChoiceField(
        choices=lambda: [("", blank)] * bool(blank) + _suite_choices(),
        coerce=SUITES.__getitem__,
        empty_value=None,
        required=not blank,
        help_text=help_text,
    )


def _group_field(help_text: str) -> forms.ModelChoiceField:
    groups = Group.objects.order_by("name")
    return forms.ModelChoiceField(
        groups, to_field_name="name", empty_label=None, initial=DEFAULT_GROUP, help_text=help_text
    )


class ReasonForm(forms.Form):
    reason = forms.CharField(
        max_length=MAX_REASON,
        help_text="It goes in the audit trail, with your name. Leave out patients' details.",
        error_messages={"required": "Give a reason."},
    )

    def clean_reason(self) -> str:
        """Once here, and not once for each device of a selection."""
        try:
            return clean_reason(self.cleaned_data["reason"])
        except OperationError as error:
            raise forms.ValidationError(str(error)) from None


class CycleForm(ReasonForm):
    suite = _suite_field("The device moves to it by itself. It cannot be weaker.", "No change")


class MoveForm(ReasonForm):
    group = _group_field("Its key lifetime applies at once, to keys that exist already too.")


class ReenrolForm(SigningForm, ReasonForm):
    suite = _suite_field("The algorithms of the new key.", "No change")


class DescriptionForm(forms.Form):
    name = forms.CharField(max_length=MAX_NAME, help_text="What staff call the device.")
    serial = forms.CharField(max_length=MAX_NAME, required=False)
    model = forms.CharField(max_length=MAX_NAME, required=False)
    location = forms.CharField(max_length=MAX_NAME, required=False)
    group = _group_field("It sets how long keys and tokens last, and what the device may ask for.")

    @property
    def description(self) -> Description:
        fields = {name: self.cleaned_data[name] for name in Description._fields}
        return Description(**fields | {"group": fields["group"].name})


class EditForm(ReasonForm, DescriptionForm):
    pass


class RegisterForm(SigningForm, DescriptionForm):
    suite = _suite_field("The algorithms of its key. Keep this unless the maker says otherwise.")
    #: The new device's ID, chosen when the form is drawn. Sending the form twice finds it taken.
    ticket = forms.CharField(widget=forms.HiddenInput, required=False)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.fields["suite"].initial = default_suite().name
        self.fields["ticket"].initial = _new_ticket()

    @property
    def client_id(self) -> UUID | None:
        try:
            return UUID(signing.Signer(salt=_TICKET).unsign(self.data.get("ticket", "")))
        except signing.BadSignature:
            return None

    def clean_ticket(self) -> None:
        if self.client_id is None:
            self.data = {**dict(self.data.items()), "ticket": _new_ticket()}
            raise forms.ValidationError("This form was out of date. Check it and send it again.")


def _new_ticket() -> str:
    return signing.Signer(salt=_TICKET).sign(uuid4().hex)
