"""Signing the answer to a request that asked for it, and checking that."""

from protocol.signatures.digests import BodyCheck, content_digest
from protocol.signatures.fields import Signature, field_value, signature_headers

#: The longest body that Quath's middleware signs, since it must hold all of it first.
MAX_SIGNED_ANSWER = 16 * 1024 * 1024


def sign_answer(
    answer_key: bytes,
    status: int,
    body: bytes,
    content_type: str | None = None,
    *,
    created: int | None = None,
) -> dict[str, str]:
    """The headers to add. `body` is as it is sent: compressed if it is, and empty after HEAD."""
    values = _components(status, content_digest(body), content_type)
    # The key is this one request's. These two are only for libraries that insist on them.
    parameters = {"keyid": "answer"} | ({} if created is None else {"created": created})
    return signature_headers(answer_key, values, parameters)


def verify_answer(
    answer_key: bytes,
    status: int,
    *,
    signature_input: str | None,
    signature: str | None,
    content_digest: str | None,
    content_type: str | None,
) -> BodyCheck:
    """Raises `Malformed` or `NotAuthentic`. The body is genuine once it passes what is returned."""
    parsed = Signature.parse(signature_input, signature)
    parsed.verify(answer_key, parsed.base(_components(status, content_digest, content_type)))
    return BodyCheck(content_digest)


def _components(status: int, digest: str | None, content_type: str | None) -> dict[str, str]:
    values = {"@status": f"{status:d}", "content-digest": field_value("Content-Digest", digest)}
    if content_type:
        values["content-type"] = field_value("Content-Type", content_type)
    return values
