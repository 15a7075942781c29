"""Holding an answer back until it has proved to be the service's."""

import gzip
import io
import re
import zlib
from collections.abc import Mapping

from protocol.errors import Malformed, NotAuthentic
from protocol.signatures.answers import MAX_SIGNED_ANSWER, verify_answer
from protocol.signatures.fields import is_signed

_GZIP_MAGIC = b"\x1f\x8b"
_TEXT = re.compile(r"text/|[^;]*[/+](json|xml)\s*(;|$)", re.IGNORECASE)


def claims_signature(headers: Mapping[str, str]) -> bool:
    return is_signed(headers.get("signature-input"), headers.get("signature"))


class AnswerCheck:
    """Raises `NotAuthentic`. The headers are checked at once, so a forger's body is never read."""

    def __init__(self, key: bytes | None, status: int, headers: Mapping[str, str]) -> None:
        if key is None or not claims_signature(headers):
            raise NotAuthentic(f"the answer is not signed (it claims status {status})")
        try:
            self._check = verify_answer(
                key,
                status,
                signature_input=headers.get("signature-input"),
                signature=headers.get("signature"),
                content_digest=headers.get("content-digest"),
                content_type=headers.get("content-type"),
            )
        except (Malformed, NotAuthentic) as error:
            raise NotAuthentic(f"the answer is not the service's: {error}") from None
        self._is_text = bool(_TEXT.match(headers.get("content-type", "").strip()))
        self._encoding = headers.get("content-encoding", "").strip().lower() or "identity"
        self._body = io.BytesIO()

    def add(self, chunk: bytes) -> None:
        """As it came, before any decompression."""
        _require_room(self._body.tell() + len(chunk))
        self._check.update(chunk)
        self._body.write(chunk)

    def body(self) -> bytes:
        """Genuine, and decompressed."""
        self._check.verify()
        body = self._body.getvalue()
        # Content-Encoding is not signed, so it must say what the signed type and bytes do.
        is_gzip = self._is_text and body.startswith(_GZIP_MAGIC)
        if body and self._encoding != ("gzip" if is_gzip else "identity"):
            raise NotAuthentic(
                "the answer's Content-Encoding is not signed, and its body does not bear it out: "
                "only text, JSON and XML may be compressed, with gzip"
            )
        if not is_gzip:
            return body
        try:
            body = gzip.GzipFile(fileobj=io.BytesIO(body)).read(MAX_SIGNED_ANSWER + 1)
        except (OSError, EOFError, zlib.error):
            raise NotAuthentic("the answer's gzip is damaged") from None
        _require_room(len(body))
        return body


def _require_room(size: int) -> None:
    if size > MAX_SIGNED_ANSWER:
        raise NotAuthentic(f"a signed answer has at most {MAX_SIGNED_ANSWER} bytes")
