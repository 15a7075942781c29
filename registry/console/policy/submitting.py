"""What the policy pages share: a form that calls one operation."""

from collections.abc import Callable
from typing import Any

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect

from registry.console.access import page
from registry.errors import NotAllowed, OperationError
from registry.text import MAX_NAME, MAX_REASON

Action = Callable[[dict[str, Any]], HttpResponse | None]


def reason_field(required: bool = True) -> forms.CharField:
    return forms.CharField(
        max_length=MAX_REASON, required=required, help_text="It goes in the audit trail."
    )


class ReasonForm(forms.Form):
    reason = reason_field()


class NameForm(forms.Form):
    name = forms.CharField(max_length=MAX_NAME)


def posted(request: HttpRequest) -> Any:
    """A form's data. An empty POST must still bind it."""
    return request.POST if request.method == "POST" else None


def attempt(form: forms.Form, act: Action) -> HttpResponse | None:
    """The action's response, or None with the operation's refusal on the form."""
    if not form.is_valid():
        return None
    try:
        return act(form.cleaned_data)
    except NotAllowed:
        raise
    except OperationError as error:
        form.add_error(error.field if error.field in form.fields else None, str(error))
        return None


def form_page(
    request: HttpRequest, form: forms.Form, act: Action, title: str, **context: Any
) -> HttpResponse:
    return attempt(form, act) or page(
        request, "console/includes/confirm.html", title, form=form, **context
    )


def done(request: HttpRequest, message: str, name: str, *arguments: object) -> HttpResponse:
    messages.success(request, message)
    return redirect(name, *arguments)
