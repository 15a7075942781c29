"""Reading a request's body, up to a limit."""

from collections.abc import Mapping
from typing import Any


def read_body(environ: Mapping[str, Any], limit: int) -> bytes | None:
    """None if it is longer. Unlike Django's, this also reads a chunked body."""
    declared = environ.get("CONTENT_LENGTH") or ""
    if declared.isascii() and declared.isdigit():
        size = int(declared[:20])
        if size > limit:
            return None
    else:
        size = limit + 1 if environ.get("wsgi.input_terminated") else 0
    body: bytes = environ["wsgi.input"].read(size) if size else b""
    return body if len(body) <= limit else None
