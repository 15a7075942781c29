"""Checking who somebody is, and the events for coming and going."""

from django.contrib.sessions.models import Session
from django.utils import timezone

from registry.accounts import codes, lockout, passwords, signing
from registry.errors import OperationError
from registry.events.actions import Action
from registry.events.actors import Actor, Kind, administrator_actor
from registry.events.origins import RequestOrigin
from registry.events.writing import record, subject_of
from registry.keys.signers import Signer
from registry.models import Administrator
from registry.operations.administrators import named

# One answer for all three, so that a stranger learns neither a name nor that a guess was right.
REFUSED = (
    "The name or password is wrong, or the account is locked: "
    f"{lockout.TRIES} wrong passwords lock it for {lockout.MINUTES} minutes."
)


def check_password(origin: RequestOrigin, name: str, password: str) -> tuple[Administrator, Signer]:
    """The name goes nowhere unless it is somebody's: people type passwords into that box."""
    administrator = named(name)

    def check() -> Signer | None:
        if passwords.matches(administrator, password) and administrator and administrator.is_active:
            return signing.unwrap(administrator, password)
        return None

    limits = lockout.sign_in_limits(administrator, origin.source)
    try:
        signer = lockout.attempt(
            Action.ADMINISTRATOR_SIGN_IN,
            _stranger(origin),
            administrator,
            "password",
            limits,
            check,
        )
    except lockout.LockedOut as error:
        if error.told:
            raise
        passwords.matches(None, password)
        signer = None
    if administrator is None or signer is None:
        raise OperationError(REFUSED)
    return administrator, signer


def check_code(origin: RequestOrigin, administrator: Administrator, code: str) -> str:
    """Spends the code, and returns its kind."""
    kind = lockout.attempt(
        Action.ADMINISTRATOR_SIGN_IN,
        _stranger(origin),
        administrator,
        "code",
        lockout.personal_limits(administrator, "code"),
        lambda: codes.spend(administrator, code),
    )
    if kind is None:
        raise OperationError("That code is wrong or has been used. Each code works once.", "code")
    return kind


def signed_in(origin: RequestOrigin, administrator: Administrator, factors: list[str]) -> None:
    Session.objects.filter(expire_date__lt=timezone.now()).delete()
    actor, subject = administrator_actor(administrator, origin), subject_of(administrator)
    record(Action.ADMINISTRATOR_SIGN_IN, actor, subject, {"factors": factors})


def signed_out(origin: RequestOrigin, administrator: Administrator, reason: str = "") -> None:
    actor, subject = administrator_actor(administrator, origin), subject_of(administrator)
    record(Action.ADMINISTRATOR_SIGN_OUT, actor, subject, reason=reason)


def _stranger(origin: RequestOrigin) -> Actor:
    return Actor(Kind.ANONYMOUS, "", "", origin)
