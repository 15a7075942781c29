from typing import Any

from django import forms

from registry.accounts.lockout import LockedOut
from registry.console.forms import show_error
from registry.console.signing import ConfirmingForm, password_field
from registry.errors import OperationError
from registry.roles import Role
from registry.text import MAX_NAME

ROLE_SUMMARIES = {
    Role.OWNER: "people, policy and server keys, and all that a Registrar does",
    Role.REGISTRAR: "registers and looks after devices",
    Role.AUDITOR: "reads everything, changes nothing, and signs off periods",
}
_PASSWORD_HELP = "At least 12 characters. A few unrelated words make a good one."  # noqa: S105


def show(form: forms.Form, error: OperationError, field: str | None = None) -> int:
    """Put a refusal on the form, and return the page's status."""
    show_error(form, error, field)
    return 429 if isinstance(error, LockedOut) else 200


def _name_field(label: str = "Name", help_text: str = "", **attributes: Any) -> forms.CharField:
    widget = forms.TextInput({"autofocus": True, "autocapitalize": "none", **attributes})
    return forms.CharField(label=label, max_length=MAX_NAME, help_text=help_text, widget=widget)


def _require_same(form: forms.Form, field: str, word: str = "password") -> None:
    first, second = form.cleaned_data.get(field), form.cleaned_data.get("again")
    if first and second and first != second:
        form.add_error("again", f"The two {word}s differ.")


class SignInForm(forms.Form):
    username = _name_field(autocomplete="username")
    password = password_field("Password", "current-password")


class CodeForm(forms.Form):
    code = forms.CharField(
        max_length=64,
        help_text="Six digits from your authenticator app, or one of your recovery codes.",
        widget=forms.TextInput(
            {"autofocus": True, "autocomplete": "one-time-code", "autocapitalize": "none"}
        ),
    )


class WelcomeForm(forms.Form):
    username = _name_field(help_text="You will sign in with it.", autocomplete="username")
    password = password_field("Password", "new-password", _PASSWORD_HELP)
    again = password_field("Password again", "new-password")

    def __init__(self, data: Any, name: str) -> None:
        super().__init__(data, initial={"username": name})
        if name:
            # Shown all the same, so that a password manager saves it.
            self.fields["username"].required = False
            self.fields["username"].widget.attrs |= {"readonly": True, "autofocus": False}
            self.fields["password"].widget.attrs["autofocus"] = True

    def clean(self) -> None:
        _require_same(self, "password")


class ConfirmForm(ConfirmingForm):
    """For a change to how somebody signs in, which an unattended session must not allow."""

    always_ask = True


class PasswordForm(ConfirmForm):
    new = password_field("New password", "new-password", _PASSWORD_HELP)
    again = password_field("New password again", "new-password")

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        word = self.administrator.secret_word
        self.fields["password"].label = f"Present {word}"
        self.fields["new"].label, self.fields["again"].label = f"New {word}", f"New {word} again"
        self.order_fields(["password"])

    def clean(self) -> None:
        _require_same(self, "new", self.administrator.secret_word)


class PassphraseForm(forms.Form):
    new = password_field("Passphrase", "new-password", _PASSWORD_HELP)
    again = password_field("Passphrase again", "new-password")

    def clean(self) -> None:
        _require_same(self, "new", "passphrase")


class AuthenticatorForm(ConfirmingForm):
    code = forms.CharField(
        label="Code from the app",
        max_length=64,
        widget=forms.TextInput({"autocomplete": "one-time-code", "inputmode": "numeric"}),
    )


class ReplaceAuthenticatorForm(AuthenticatorForm):
    always_ask = True
