"""The part of RFC 9421 that requests and answers share: two headers and the signature base."""

import hmac
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self, cast

import http_sf

from protocol.errors import Malformed, NotAuthentic
from protocol.signatures.keys import KEY_SIZE

LABEL = "quath"
#: Of each header that is parsed or signed, in characters.
MAX_FIELD_SIZE = 4096

_ALGORITHM = "hmac-sha256"
_PARAMETER_TYPES = {
    **dict.fromkeys(("keyid", "nonce", "alg", "tag"), str),
    **dict.fromkeys(("created", "expires"), int),
}
_FIELD_VALUE = re.compile(r"[\t -~]+")
# Most devices send just this, which is already in the form that is signed. The general parser
# would be an eighth of their whole check.
_USUAL_INPUT = re.compile(
    rf'{LABEL}=(\("([@a-z-]{{1,20}}(?:" "[@a-z-]{{1,20}}){{0,5}})"\)'
    r';keyid="(?P<keyid>[\w-]{1,64})";nonce="(?P<nonce>[\w.-]{1,80})"(?:;tag="(?P<tag>mutual)")?)',
    re.ASCII,
)

Member = tuple[Any, dict[str, Any]]


def field_value(name: str, text: str | None) -> str:
    """A header as it is signed. No line break gets through, so it cannot pose as two."""
    if text is not None and len(text) > MAX_FIELD_SIZE:
        raise Malformed(f"{name} is longer than {MAX_FIELD_SIZE} characters")
    if not (value := (text or "").strip(" \t")):
        raise Malformed(f"{name} is missing")
    if not _FIELD_VALUE.fullmatch(value):
        raise Malformed(f"{name} is not printable ASCII")
    return value


def dictionary(name: str, text: str | None) -> dict[str, Member]:
    data = field_value(name, text).encode()
    try:
        return cast(dict[str, Member], http_sf.parse(data, tltype="dictionary"))
    except (ValueError, OverflowError):
        raise Malformed(f"{name} is not a structured dictionary (RFC 9651)") from None


def is_signed(signature_input: str | None, signature: str | None) -> bool:
    """Whether a message claims a `quath` signature. One that may, but cannot be read, does."""
    return _has_label(signature_input or "") or _has_label(signature or "")


def _has_label(text: str) -> bool:
    if text.startswith(f"{LABEL}="):
        return True
    try:
        return LABEL in text and LABEL in dictionary("the header", text)
    except Malformed:
        return f"{LABEL}=" in text


@dataclass(frozen=True, slots=True)
class Signature:
    """The `quath` members of Signature-Input and Signature: well formed, and not yet verified."""

    components: tuple[str, ...]
    parameters: Mapping[str, Any]
    _description: str
    _mac: bytes = field(repr=False)

    @classmethod
    def parse(cls, signature_input: str | None, signature: str | None) -> Self:
        mac, _ = _labelled("Signature", signature)
        if type(mac) is not bytes or len(mac) != KEY_SIZE:
            raise Malformed(f"the signature is not a sequence of {KEY_SIZE} bytes")
        if usual := _USUAL_INPUT.fullmatch(signature_input or ""):
            given = {name: value for name, value in usual.groupdict().items() if value}
            return cls(tuple(usual[2].split('" "')), given, usual[1], mac)
        described = _labelled("Signature-Input", signature_input)
        items, parameters = described
        if type(items) is not list or any(type(name) is not str or more for name, more in items):
            raise Malformed("the signature's components are not a list of plain strings")
        for name, value in parameters.items():
            if type(value) is not _PARAMETER_TYPES.get(name, type(value)):
                raise Malformed(f"the signature's {name} has the wrong type")
        if parameters.get("alg", _ALGORITHM) != _ALGORITHM:
            raise Malformed(f"the signature's alg is not {_ALGORITHM}")
        try:
            description = http_sf.ser([described])
        except (ValueError, OverflowError):
            raise Malformed("the signature has a parameter that is out of range") from None
        return cls(tuple(name for name, _ in items), parameters, description, mac)

    def base(self, values: Mapping[str, str]) -> bytes:
        """What was signed, if that is exactly these components, in any order."""
        if len(self.components) != len(values) or values.keys() != set(self.components):
            raise Malformed(f"the signature must cover exactly {', '.join(values)}")
        return _base({name: values[name] for name in self.components}, self._description)

    def verify(self, key: bytes, base: bytes) -> None:
        if not hmac.compare_digest(_mac(key, base), self._mac):
            raise NotAuthentic("the signature does not verify")


def signature_headers(
    key: bytes, values: Mapping[str, str], parameters: dict[str, Any]
) -> dict[str, str]:
    """The headers of a message with these components, one of which is `content-digest`."""
    described: Member = list(values), parameters
    description = http_sf.ser([described])
    return {
        "Content-Digest": values["content-digest"],
        "Signature-Input": f"{LABEL}={description}",
        "Signature": http_sf.ser({LABEL: _mac(key, _base(values, description))}),
    }


def _labelled(name: str, text: str | None) -> Member:
    if (member := dictionary(name, text).get(LABEL)) is None:
        raise Malformed(f"{name} has no label {LABEL}")
    return member


def _base(values: Mapping[str, str], description: str) -> bytes:
    lines = "".join(f'"{name}": {value}\n' for name, value in values.items())
    return f'{lines}"@signature-params": {description}'.encode("ascii")


def _mac(key: bytes, base: bytes) -> bytes:
    # An empty key, as from a token that has none stored, is one that anyone could sign with.
    if len(key) != KEY_SIZE:
        raise NotAuthentic(f"a signing key has {KEY_SIZE} bytes")
    return hmac.digest(key, base, "sha256")
