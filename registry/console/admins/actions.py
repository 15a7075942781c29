"""An admin action that asks first, on one object or on a selection.

Each object is its own operation with its own audit event, so a large selection is worked through
in steps, and one that is cut short leaves nothing half done.
"""

import hashlib
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

from django import forms
from django.contrib import messages
from django.contrib.admin.utils import model_ngettext
from django.core import signing
from django.core.exceptions import BadRequest
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponseBase
from django.shortcuts import redirect

from registry.console.access import actor_of, submitted
from registry.console.forms import ReasonForm, attempt
from registry.console.signing import bind
from registry.errors import NotAllowed, OperationError
from registry.roles import Capability

#: Well inside any proxy's patience.
STEP_SECONDS = 5.0
SHOWN = 8
_SENT_AGAIN = {"members", "progress"}
_CHANGED = "They have changed since this form was opened. Check them, and send it again."
_STOPPED = "They are no longer as you confirmed them, so the rest were left as they are."


@dataclass(frozen=True)
class Action:
    name: str
    label: str
    explanation: str
    #: Takes the request, an object and the valid form. Gives whether anything changed, or a page.
    run: Callable[[HttpRequest, Any, Any], Any]
    #: Completes "3 devices: ..." for those that changed, and then for those that did not.
    done: str = ""
    needless: str = "nothing changed"
    form: Any = ReasonForm
    danger: bool = False
    #: Whether it is past undoing from the console, so that a selection needs a second look.
    final: bool = False
    #: If not what manages the model. Only for `object_actions`.
    needs: Capability | None = None
    #: If set, `run` takes a whole selection of at most so many, as a list, and gives a page.
    at_once: int = 0
    #: Fields besides the key which must stay as they were when a selection was shown.
    watched: tuple[str, ...] = ()
    #: Takes all the objects and the valid form, and may refuse before any is changed.
    check: Callable[[QuerySet, Any], None] = lambda selected, form: None

    # What Django asks of an action.
    allowed_permissions = ("manage",)
    __name__ = property(lambda self: self.name)
    short_description = submit = property(lambda self: self.label)
    do_not_call_in_templates = True

    def __call__(self, admin: Any, request: HttpRequest, selected: QuerySet) -> Any:
        return _Selection(self, admin, request, selected).respond()

    def on_one(self, admin: Any, request: HttpRequest, obj: Any) -> Any:
        form = bind(self.form, request, submitted(request), initial=admin.get_initial(request, obj))
        itself = admin.model.objects.filter(pk=obj.pk)

        def act() -> Any:
            self.check(itself, form)
            return self.run(request, obj, form) or False

        result = attempt(form, act)
        if result is None:
            title = f"{self.label}: {obj}"
            return admin.render(request, "change_form", title, obj, form=form, words=self)
        if isinstance(result, HttpResponseBase):
            return result
        say = messages.success if result else messages.info
        say(request, f"{obj}: {self.done if result else self.needless}.")
        return redirect(admin.url(itself.first()))


def calling(operation: Callable[..., Any], by_id: bool = False, **more: object) -> Any:
    """A `run` whose form's fields are the operation's arguments. It gives False for no change."""

    def run(request: HttpRequest, obj: Any, form: Any) -> bool:
        values = {name: form.cleaned_data[name] for name in form.base_fields} | more
        return operation(actor_of(request), obj.pk if by_id else obj, **values) is not False

    return run


@dataclass
class Progress:
    """It travels in the page, signed, from one step to the next."""

    total: int
    started_at: float
    last: str = ""
    #: A digest of the rows that the last step left to do.
    remaining: str = ""
    changed: int = 0
    needless: int = 0
    failed: int = 0
    failures: list[str] = field(default_factory=list)

    @property
    def done(self) -> int:
        return self.changed + self.needless + self.failed


@dataclass
class _Selection:
    action: Action
    admin: Any
    request: HttpRequest
    selected: QuerySet

    def respond(self) -> Any:
        action, data = self.action, self.request.POST
        form = bind(action.form, self.request, data if data.keys() & _SENT_AGAIN else None)
        if "progress" in data and not action.at_once and form.is_valid():
            try:
                state = signing.loads(data["progress"], salt=self.salt(), max_age=3600)
            except signing.BadSignature:
                raise BadRequest("This action is out of date. Start it again.") from None
            return self.step(form, Progress(**state))

        # Read before the digest, so that none of these is newer than what was confirmed.
        whole = list(self.selected[: action.at_once])
        members = list(self.selected.order_by("pk").values_list("pk", *action.watched))
        count, digest = len(members), _digest(members)
        if not count:
            return self.leave(
                f"No {self.admin.opts.verbose_name} is selected, so nothing was done."
            )
        if 0 < action.at_once < count:
            return self.leave(f"At most {self.some(action.at_once)} at once. Select fewer.")
        if action.final and count > 1:
            form.fields["count"] = forms.RegexField(
                rf"^({count}|{count:,})$",
                label=f"Type their number, {count}, to confirm",
                error_messages={"invalid": f"This applies to {self.some(count)}."},
                strip=True,
            )

        def begin() -> Any:
            if data.get("members") != digest:
                raise OperationError(_CHANGED)
            action.check(self.selected, form)
            if action.at_once:
                return action.run(self.request, whole, form)
            return self.step(form, Progress(count, time.time()))

        keys = self.selected.values_list("pk", flat=True)[:SHOWN]
        first = self.admin.get_rows(self.request, list(keys))
        shown = {"members": digest, "first": first, "more": max(0, count - SHOWN)}
        return attempt(form, begin) or self.page("selection", count, form=form, **shown)

    def step(self, form: forms.Form, progress: Progress) -> Any:
        deadline = time.monotonic() + STEP_SECONDS
        started = datetime.fromtimestamp(progress.started_at, UTC)
        waiting = self.admin.existing_at(self.selected, started).order_by("pk")
        if progress.last:
            waiting = waiting.filter(pk__gt=progress.last)
        rows = list(waiting.values_list("pk", *self.action.watched))
        is_exact = self.action.final or self.action.watched
        if is_exact and progress.remaining not in ("", _digest(rows)):
            # One that has changed, or only now come to match the filter, was never confirmed.
            messages.warning(self.request, _STOPPED)
            rows = []
        for done, (key, *_) in enumerate(rows, 1):
            try:
                obj = self.admin.model.objects.filter(pk=key).first()
                changed = bool(obj and self.action.run(self.request, obj, form))
                progress.changed += changed
                progress.needless += not changed
            except NotAllowed:
                raise
            except OperationError as error:
                progress.failed += 1
                progress.failures = [*progress.failures, str(error)][:SHOWN]
            if time.monotonic() >= deadline and done < len(rows):
                progress.last, progress.remaining = str(key), _digest(rows[done:])
                state = signing.dumps(asdict(progress), salt=self.salt())
                return self.page("progress", progress.total, form=form, at=progress, state=state)
        if progress.changed:
            messages.success(self.request, f"{self.some(progress.changed)}: {self.action.done}.")
        if progress.needless:
            messages.info(self.request, f"{self.some(progress.needless)}: {self.action.needless}.")
        if progress.failed:
            causes = " ".join(dict.fromkeys(progress.failures))
            text = f"{self.some(progress.failed)} could not be changed. {causes}"
            messages.error(self.request, text)
        return redirect(self.back())

    def carried(self) -> list[tuple[str, str]]:
        """What the list sent, which each later page sends again."""
        names = ("action", "select_across", "_selected_action")
        return [(name, value) for name in names for value in self.request.POST.getlist(name)]

    def salt(self) -> str:
        return f"progress of an action {self.request.get_full_path()} {self.carried()}"

    def back(self) -> str:
        return f"{self.admin.url()}?{self.request.GET.urlencode()}".removesuffix("?")

    def leave(self, warning: str) -> HttpResponseBase:
        messages.warning(self.request, warning)
        return redirect(self.back())

    def page(self, name: str, count: int, **context: Any) -> Any:
        context |= {"words": self.action, "carried": self.carried(), "cancel": self.back()}
        title = f"{self.action.label}: {self.some(count)}"
        return self.admin.render(self.request, name, title, **context)

    def some(self, count: int) -> str:
        return f"{count:,} {model_ngettext(self.admin.opts, count)}"


def _digest(rows: list[Any]) -> str:
    return hashlib.sha3_256(repr(rows).encode()).hexdigest()
