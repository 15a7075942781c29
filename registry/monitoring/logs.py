"""Logs: one JSON object a line, on standard error, with nothing in them that grants access."""

import json
import logging
import multiprocessing
import re
import traceback
from datetime import UTC, datetime
from typing import Any

from django.db import Error

from registry.events.origins import origin_of
from registry.monitoring.log_writer import BoundedHandler

_STANDARD_ERROR = 2
_HIDDEN = "[hidden]"
_SECRETS = [
    # A URL's password, and its query: a one-time link keeps its token there.
    (re.compile(r"(?<=://)[^\s/]*@"), f"{_HIDDEN}@"),
    (re.compile(r"\?[\w%.-]+=[^\s'\"]*"), f"?{_HIDDEN}"),
    # Tokens, credentials, keys and service secrets are all long runs of base64url.
    (re.compile(r"[A-Za-z0-9_-]{43,}"), _HIDDEN),
]
# Below a warning these tell of every task and request, with whole URLs.
_CHATTY = (
    "amqp",
    "asyncio",
    "celery",
    "django",
    "filelock",
    "httpcore",
    "httpx",
    "kombu",
    "psycopg",
)


def redact(text: str) -> str:
    for pattern, replacement in _SECRETS:
        text = pattern.sub(replacement, text)
    return text


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "process": multiprocessing.current_process().name.replace("MainProcess", "main"),
            "pid": record.process,
            "message": redact(record.getMessage()),
        }
        # Django attaches the request to what it logs about one.
        if environ := getattr(getattr(record, "request", None), "META", None):
            line["request_id"] = origin_of(environ).request_id
        line |= getattr(record, "fields", {})
        if record.exc_info and record.exc_info[1]:
            line["exception"] = _describe(record.exc_info[1])
        return json.dumps(line, default=str)


def _describe(error: BaseException) -> str:
    """Without its causes, and a database's first line only: further ones can quote a row."""
    text = str(error).partition("\n")[0] if isinstance(error, Error) else str(error)
    frames = "".join(traceback.format_tb(error.__traceback__))
    return f"{frames}{type(error).__name__}: {redact(text)}"


def configure(options: dict[str, Any]) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter())
    # A log on a full disk must not be answered with more writing.
    logging.raiseExceptions = False
    logging.basicConfig(level=options["level"], handlers=[handler])
    logging.captureWarnings(True)
    # Django's own handlers would print a second, plain copy.
    logging.getLogger("django").handlers.clear()
    for name in _CHATTY:
        logging.getLogger(name).setLevel(max(options["level"], logging.WARNING))
    # It repeats each 4xx of the request log, and with the path.
    logging.getLogger("django.request").setLevel(logging.ERROR)


def never_block() -> None:
    """For a server. A command may as well wait for its reader, and lose nothing."""
    handler = BoundedHandler(_STANDARD_ERROR)
    handler.setFormatter(JsonFormatter())
    logging.root.handlers = [handler]
