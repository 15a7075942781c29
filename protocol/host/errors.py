"""What can go wrong around an exchange. A signed refusal is `protocol.refusals.Refused`."""

from protocol.errors import QuathError


class DeviceError(QuathError):
    """The client cannot do what was asked of it."""


class NotEnrolled(DeviceError):
    """There is no key file."""


class StorageError(DeviceError):
    """A file cannot be read, locked or written."""


class DamagedFile(StorageError):
    """A file can be read, but does not hold what it should."""


class Unavailable(DeviceError):
    """No answer came that the server had signed. That proves nothing: try again later."""

    def __init__(self, message: str, status: int | None = None, retry_after: float = 0) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after


class Dropped(Unavailable):
    """The connection closed before the answer. A server may do that to one that was `kept` idle."""

    def __init__(self, message: str, *, kept: bool = False) -> None:
        super().__init__(message)
        self.kept = kept


class InsecureTransport(DeviceError):
    """A token or a secret was about to cross a network without TLS."""
