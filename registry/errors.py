"""Failures whose text is written for the person who asked."""

from protocol.errors import QuathError


class OperationError(QuathError):
    """An operation was refused and changed nothing. `field` names the input at fault, if one is."""

    def __init__(self, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.field = field


class NotAllowed(OperationError):
    """The actor's role does not cover this."""


class MasterKeyError(QuathError):
    """The master key is missing, or is not this installation's."""
