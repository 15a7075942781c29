"""Refusing a change that was decided on values which have changed since."""

from collections.abc import Mapping

from registry.errors import OperationError

#: Values as they were shown to whoever asks for a change, as text.
Seen = Mapping[str, str]


def require_unchanged(seen: Seen | None, present: Mapping[str, object]) -> None:
    """Call it while the row is held, with values that were read since."""
    for name, text in (seen or {}).items():
        if (now := str(present[name])) != text:
            raise OperationError(
                f"Someone has changed this to {now!r} since the form was opened, so nothing was "
                "saved. Open the form again.",
                name,
            )
