"""Signing a request, and checking one."""

import re
import secrets
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import urlsplit

from protocol.encoding import from_base64url, to_base64url
from protocol.errors import Malformed
from protocol.signatures import keys
from protocol.signatures.authorities import normal_authority
from protocol.signatures.digests import BodyCheck
from protocol.signatures.fields import Signature, field_value, signature_headers
from protocol.tokens import Token

#: Seconds by which the age in a nonce may differ from the token's true age.
MAX_AGE_ERROR = 60
MAX_TARGET_SIZE = 16 * 1024

_MUTUAL = "mutual"
_SCHEMES = {"http": "http", "https": "https", "ws": "http", "wss": "https"}
_KEY_ID = re.compile(r"[\w-]{42}[AEIMQUYcgkosw048]", re.ASCII)
_NONCE = re.compile(r"([0-9]{1,15})\.[\w-]{16,64}", re.ASCII)
_METHOD = re.compile(r"[\w!#$%&'*+.^`|~-]{1,64}", re.ASCII)
_TARGET = re.compile(r"/[!-~]*")
_NEEDS_ENCODING = "percent-encode spaces and whatever is not ASCII"


@dataclass(frozen=True, slots=True)
class Signing:
    """What a device adds to one request, and keeps for its answer."""

    headers: dict[str, str] = field(repr=False)
    answer_key: bytes = field(repr=False)


def sign_request(
    token: Token,
    age: float,
    method: str,
    url: str,
    content_digest: str,
    content_type: str | None = None,
    *,
    mutual: bool = False,
    random: str | None = None,
) -> Signing:
    """`age` is the seconds since STAMPED, and `url` is spelled exactly as it will be sent.

    `mutual` asks for a signed answer. `random` is for test vectors.
    """
    nonce = f"{int(age)}.{random or secrets.token_urlsafe(16)}"
    _age_in(nonce)
    values = _components(method, *_authority_and_target(url), content_digest)
    if content_type:
        values["content-type"] = field_value("Content-Type", content_type)
    parameters = {"keyid": to_base64url(keys.key_id(token)), "nonce": nonce}
    if mutual:
        parameters["tag"] = _MUTUAL
    key = keys.request_key(token)
    return Signing(signature_headers(key, values, parameters), keys.answer_key(key, nonce))


@dataclass(frozen=True, slots=True)
class SignedRequest:
    """A request's claims. None of them is to be believed until `verify` has returned."""

    #: The checker's own, as it is signed.
    authority: str
    key_id: bytes
    nonce: str
    age: int
    #: Whether it asks for a signed answer.
    mutual: bool
    covers_content_type: bool
    _signature: Signature = field(repr=False)
    _base: bytes = field(repr=False)

    @classmethod
    def parse(
        cls,
        *,
        method: str,
        authority: str,
        target: str,
        signature_input: str | None,
        signature: str | None,
        content_digest: str | None,
        content_type: str | None = None,
    ) -> Self:
        """`authority` is the checker's own, and `target` is the path and query, undecoded."""
        parsed = Signature.parse(signature_input, signature)
        values = _components(method, normal_authority(authority), target, content_digest)
        if covers_content_type := "content-type" in parsed.components:
            values["content-type"] = field_value("Content-Type", content_type)
        key_id, nonce = (parsed.parameters.get(name, "") for name in ("keyid", "nonce"))
        if not _KEY_ID.fullmatch(key_id):
            raise Malformed(f"the signature's keyid is not {keys.KEY_SIZE} bytes in base64url")
        return cls(
            values["@authority"],
            from_base64url(key_id),
            nonce,
            _age_in(nonce),
            parsed.parameters.get("tag") == _MUTUAL,
            covers_content_type,
            parsed,
            parsed.base(values),
        )

    def verify(self, request_key: bytes) -> None:
        """Raises `NotAuthentic`. The age, the nonce and the body are still to be checked."""
        self._signature.verify(request_key, self._base)

    def is_fresh(self, true_age: float) -> bool:
        return abs(true_age - self.age) <= MAX_AGE_ERROR


def _components(method: str, authority: str, target: str, digest: str | None) -> dict[str, str]:
    if not _METHOD.fullmatch(method):
        raise Malformed("the method is not an HTTP method")
    if len(target) > MAX_TARGET_SIZE:
        raise Malformed(f"the path and query are longer than {MAX_TARGET_SIZE} characters")
    if not _TARGET.fullmatch(target):
        raise Malformed(f"the target is not a path that starts with /: {_NEEDS_ENCODING}")
    BodyCheck(digest)
    path, _, query = target.partition("?")
    return {
        "@method": method,
        "@authority": authority,
        "@path": path,
        "@query": f"?{query}",
        "content-digest": field_value("Content-Digest", digest),
    }


def _age_in(nonce: str) -> int:
    if not (found := _NONCE.fullmatch(nonce)):
        raise Malformed("the nonce is not an age, a dot and 16 to 64 base64url characters")
    return int(found[1])


def _authority_and_target(url: str) -> tuple[str, str]:
    try:
        parts = urlsplit(url)
    except ValueError:
        parts = None
    if not parts or parts.scheme not in _SCHEMES or not url.isprintable():
        raise Malformed("a URL to sign looks like https://host[:port]/path")
    authority = normal_authority(f"{_SCHEMES[parts.scheme]}://{parts.netloc.rpartition('@')[2]}")
    return authority, (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
