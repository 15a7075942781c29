"""Asking for the password that unlocks a signing key, and remembering the key for a while."""

from datetime import timedelta
from typing import Any

from django import forms
from django.http import HttpRequest

from protocol.keys import PrivateKey
from registry.accounts import sessions, signing
from registry.console.forms import ReasonForm, checked
from registry.events.origins import origin_of
from registry.keys.signers import Signer
from registry.models import Administrator

REMEMBERED_MINUTES = 15
_NAME = "signing key"


def remember(request: HttpRequest, signer: Signer) -> None:
    sessions.keep(request.session, _NAME, signer.key.secret, timedelta(minutes=REMEMBERED_MINUTES))


def remembered(request: HttpRequest, administrator: Administrator) -> Signer | None:
    secret = sessions.recall(request.session, _NAME)
    if secret is None or administrator.key is None:
        return None
    public_key = administrator.key.public_key
    key = PrivateKey(public_key.suite, secret)
    return Signer(administrator.id, key) if key.public_key == public_key else None


def password_field(label: str, autocomplete: str, help_text: str = "") -> forms.CharField:
    widget = forms.PasswordInput({"autocomplete": autocomplete})
    return forms.CharField(label=label, strip=False, widget=widget, help_text=help_text)


class SigningForm(forms.Form):
    """Ends with a password field unless the key is remembered. Once valid, it has `signer`.

    Validate it outside any transaction, or a rollback would undo the count of wrong passwords.
    """

    always_ask = False
    password_help = f"It unlocks your signing key for {REMEMBERED_MINUTES} minutes."
    signer: Signer

    def __init__(self, request: HttpRequest, data: Any = None, *args: Any, **kwargs: Any) -> None:
        super().__init__(data, *args, **kwargs)
        assert isinstance(request.user, Administrator)  # noqa: S101
        self.request, self.administrator = request, request.user
        if not self.always_ask and (signer := remembered(request, self.administrator)):
            self.signer = signer
            return
        word = self.administrator.secret_word
        field = password_field(f"Your {word}", "current-password", self.password_help)
        field.error_messages["required"] = f"Enter your {word} to go on."
        self.fields["password"] = field

    def full_clean(self) -> None:
        super().full_clean()
        # So that correcting another field does not mean typing the password again.
        if hasattr(self, "signer") and not self.always_ask:
            self.fields.pop("password", None)

    def clean_password(self) -> str:
        password: str = self.cleaned_data["password"]
        origin = origin_of(self.request.META)
        self.signer = checked(signing.unlock, self.administrator, password, origin)
        remember(self.request, self.signer)
        return password


class ConfirmingForm(SigningForm):
    password_help = "To confirm that it is you."  # noqa: S105


class FinalForm(ConfirmingForm, ReasonForm):
    """For what cannot be undone and could strand devices, which the provider alone must not do."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if not self.administrator.issuer:
            self.fields.pop("password", None)


def bind(kind: Any, request: HttpRequest, data: Any, **options: Any) -> Any:
    """A form of any class, which gets the request if it signs."""
    if issubclass(kind, SigningForm):
        return kind(request, data, **options)
    return kind(data, **options)
