"""What the console's forms share. The operations behind them hold the rules."""

from collections.abc import Callable
from typing import Any, TypeVar

from django import forms

from registry.errors import NotAllowed, OperationError
from registry.text import MAX_REASON, clean_reason

T = TypeVar("T")


def show_error(form: forms.BaseForm, error: OperationError, field: str | None = None) -> None:
    if isinstance(error, NotAllowed):
        raise error
    field = field or error.field
    form.add_error(field if field in form.fields else None, str(error))


def attempt(form: forms.BaseForm, act: Callable[[], T], field: str | None = None) -> T | None:
    """What `act` returns. None if the form is invalid, or now shows an operation's refusal."""
    try:
        return act() if form.is_valid() else None
    except OperationError as error:
        show_error(form, error, field)
        return None


def checked(rule: Callable[..., T], *arguments: object) -> T:
    """An operation's rule, for a field's `clean` method."""
    try:
        return rule(*arguments)
    except OperationError as error:
        raise forms.ValidationError(str(error)) from None


def ask_first(form: forms.BaseForm, warning: str) -> None:
    """Refuse with the warning, until its reader has ticked a box."""
    if not form.data.get("anyway"):
        form.fields["anyway"] = forms.BooleanField(label="Go ahead anyway")
        raise OperationError(warning)


class ReasonField(forms.CharField):
    default_error_messages = {"required": "Give a reason."}

    def __init__(self, required: bool = True) -> None:
        text = "It goes in the audit trail, with your name. Leave out patients' details."
        super().__init__(max_length=MAX_REASON, required=required, help_text=text)

    def clean(self, value: Any) -> str:
        return checked(clean_reason, super().clean(value))


class ReasonForm(forms.Form):
    reason = ReasonField()


class EditForm(forms.ModelForm):
    """Carries the values that it first showed, so that only what its user changed is saved."""

    reason = ReasonField(required=False)
    unwatched: tuple[str, ...] = ("reason",)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.order_fields([name for name in self.fields if name != "reason"])
        for name, field in self.fields.items():
            field.show_hidden_initial = name not in self.unwatched

    @property
    def seen(self) -> dict[str, str]:
        """The fields that were changed, each with its value before. An operation checks those."""
        names = (name for name in self.changed_data if self.fields[name].show_hidden_initial)
        return {name: self.data.get(self.add_initial_prefix(name), "") for name in names}
