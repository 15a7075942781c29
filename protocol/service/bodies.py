"""Holding a signed request's body until it has matched, and an answer until it is signed."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from tempfile import SpooledTemporaryFile

from protocol.errors import NotAuthentic
from protocol.service.guard import Denied, Head, Headers, logger, unauthorized, unavailable
from protocol.signatures.answers import MAX_SIGNED_ANSWER, sign_answer
from protocol.signatures.digests import BodyCheck

CHUNK_SIZE = 256 * 1024
#: More of a request's body than this goes to a temporary file.
MAX_IN_MEMORY = 1024 * 1024


def stated_length(header: str) -> int | None:
    text = header.strip()
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else None


class HeldBody:
    """Raises `Denied`. That is never signed, since whoever is on the path can cause it."""

    def __init__(self, head: Head, limit: int, length: int | None) -> None:
        self._limit = limit
        self._require_room(length or 0)
        self._check = BodyCheck(head.header("content-digest"))
        self.size = 0
        self.file = SpooledTemporaryFile(MAX_IN_MEMORY)  # noqa: SIM115

    def add(self, chunk: bytes) -> None:
        self.size += len(chunk)
        self._require_room(self.size)
        self._check.update(chunk)
        with _writing():
            self.file.write(chunk)

    def finish(self) -> None:
        try:
            self._check.verify()
        except NotAuthentic:
            logger.warning("A signed request's body did not match its digest.")
            raise unauthorized("The body does not match its Content-Digest.") from None
        with _writing():
            self.file.seek(0)

    def fill(self, read: Callable[[int], bytes], length: int | None) -> None:
        """Take `length` bytes, or all that there are, and finish."""
        # A client that hangs up has sent a body that does not match.
        with suppress(OSError):
            while length is None or self.size < length:
                wanted = CHUNK_SIZE if length is None else min(CHUNK_SIZE, length - self.size)
                if not (chunk := read(wanted)):
                    break
                self.add(chunk)
        self.finish()

    def close(self) -> None:
        with suppress(OSError):
            self.file.close()

    def _require_room(self, size: int) -> None:
        if size > self._limit:
            detail = f"A signed request's body has at most {self._limit} bytes."
            raise Denied(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, detail)


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        logger.error("A body could not be kept in the temporary folder: %s", error)
        raise unavailable("The body cannot be stored just now.") from None


class HeldAnswer:
    def __init__(self, answer_key: bytes, method: str) -> None:
        self._key = answer_key
        self._method = method
        self._body = bytearray()
        self.has_begun = self.too_long = False

    def add(self, chunk: bytes) -> None:
        self.has_begun |= bool(chunk)
        if self._method != "HEAD":
            self.too_long |= len(self._body) + len(chunk) > MAX_SIGNED_ANSWER
            self._body += b"" if self.too_long else chunk

    def fill(self, chunks: Iterable[bytes]) -> None:
        for chunk in chunks:
            self.add(chunk)
            if self.too_long or (self.has_begun and self._method == "HEAD"):
                return

    def signed(self, status: int, headers: Headers) -> tuple[int, Headers, bytes]:
        """What to send, which is a signed 500 if the application's answer is too long."""
        body = bytes(self._body)
        if self.too_long:
            detail = f"The answer is longer than {MAX_SIGNED_ANSWER} bytes, so it cannot be signed."
            logger.error(detail)
            failure = Denied(HTTPStatus.INTERNAL_SERVER_ERROR, detail)
            status, headers, body = failure.status.value, failure.headers, failure.body
        if status in (HTTPStatus.NO_CONTENT, HTTPStatus.NOT_MODIFIED):
            body = b""
        content_type = ", ".join(_values(headers, "content-type"))
        added = sign_answer(self._key, status, body, content_type, created=int(time.time()))
        # It is good for one request, and only as it is.
        added["Cache-Control"] = "no-store, no-transform"
        replaced = set(map(str.lower, added))
        kept = [(name, value) for name, value in headers if name.lower() not in replaced]
        return status, [*kept, *added.items()], body


def kept_private(headers: Headers) -> Headers:
    """Shared caches pass over what had an Authorization header, but know nothing of signatures."""
    return headers if says_who_may_cache(headers) else [*headers, ("Cache-Control", "private")]


def says_who_may_cache(headers: Headers) -> bool:
    stated = " ".join(_values(headers, "cache-control")).lower()
    return any(word in stated for word in ("public", "private", "no-store", "s-maxage"))


def _values(headers: Headers, wanted: str) -> list[str]:
    return [value.strip() for name, value in headers if name.lower() == wanted]
