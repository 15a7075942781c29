"""How long one statement may wait for PostgreSQL, in seconds."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

#: A command may rebuild an index. The servers' statements are all short.
OF_A_COMMAND = 3600
OF_A_SERVER = 30
#: For a statement that does no work, and only shows that the connection lives.
BRIEF = 3

_process: float = OF_A_COMMAND
_here: ContextVar[float | None] = ContextVar("patience", default=None)


def seconds() -> float:
    return _here.get() or _process


def in_transaction() -> float:
    """How long the database lets this process be silent in the middle of a transaction."""
    return _process


def become_a_server() -> None:
    global _process
    _process = OF_A_SERVER


@contextmanager
def limited_to(limit: float) -> Iterator[None]:
    token = _here.set(limit)
    try:
        yield
    finally:
        _here.reset(token)


def briefly() -> AbstractContextManager[None]:
    return limited_to(BRIEF)
