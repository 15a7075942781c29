"""Any failure of a command, as one line."""

from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError
from django.db import Error

from protocol.errors import QuathError


def one_line(error: BaseException) -> str:
    text = str(error).strip()
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted."
    if isinstance(error, EOFError):
        return "It has a question to ask, and standard input has ended."
    if isinstance(error, Error):
        # The rest quotes the statement, or repeats the cause for each address.
        text = "The database failed: " + text.partition("\n")[0]
    elif not isinstance(error, CommandError | ImproperlyConfigured | OSError | QuathError):
        text = f"{type(error).__name__}: {text} (--traceback shows where)"
    return " ".join(text.split())
