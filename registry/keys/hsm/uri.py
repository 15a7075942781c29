"""`QUATH_MASTER_KEY_PKCS11`, as RFC 7512 spells it.

No error quotes any of it: one wrong separator puts the PIN into another attribute's value.
"""

import hashlib
import re
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from urllib.parse import unquote, unquote_to_bytes, urlsplit

from django.conf import settings

from protocol.errors import Malformed
from protocol.host.commands import read_text
from registry.errors import MasterKeyError

_OF_THE_TOKEN = {
    "library-description", "library-manufacturer", "library-version", "manufacturer", "model",
    "serial", "slot-description", "slot-id", "slot-manufacturer", "token",
}  # fmt: skip
_KNOWN = {"id", "module-path", "object", "pin-source", "pin-value", "type", *_OF_THE_TOKEN}


class TokenError(MasterKeyError):
    """The token cannot be used now. That does not mean that the master key is lost."""


@dataclass(frozen=True)
class KeyUri:
    module: str = field(repr=False)
    token: tuple[tuple[str, str], ...] = field(repr=False)
    label: str | None = field(repr=False)
    id: bytes | None = field(repr=False)
    pin_value: str | None = field(repr=False)
    pin_source: str | None = field(repr=False)

    @property
    def digest(self) -> str:
        """Names the key, whatever the PIN."""
        name = repr((self.module, self.token, self.label, self.id))
        return hashlib.sha3_256(name.encode()).hexdigest()[:16]

    def pin(self) -> str:
        """Read at each use, so that a running server follows a change of PIN."""
        pin = self.pin_value
        if self.pin_source:
            is_uri = self.pin_source.startswith("file:")
            path = Path(urlsplit(self.pin_source).path if is_uri else self.pin_source)
            try:
                pin = read_text(str(path.absolute())).strip()
            except (OSError, ValueError, Malformed) as error:
                cause = error.strerror if isinstance(error, OSError) else "it is no PIN's file"
                raise _invalid(f"its pin-source cannot be read ({cause})") from None
        if not pin:
            raise _invalid("its PIN is empty")
        return pin


def configured() -> tuple[KeyUri, ...]:
    """The first wraps, and any may unwrap."""
    return _parse_all(settings.QUATH_MASTER_KEY_PKCS11)


@cache
def _parse_all(text: str) -> tuple[KeyUri, ...]:
    return tuple(map(_parse, re.split(r"(?i)\s+(?=pkcs11:)", text.strip()))) if text else ()


def _parse(text: str) -> KeyUri:
    scheme, _, rest = text.partition(":")
    if scheme.lower() != "pkcs11":
        raise _invalid("it must start with pkcs11:")
    path, _, query = rest.partition("?")
    raw: dict[str, str] = {}
    for attribute in filter(None, [*path.split(";"), *query.split("&")]):
        name, has_value, value = attribute.partition("=")
        if name == "module-name":
            raise _invalid("name the token's library with module-path, not module-name")
        if name not in _KNOWN or name in raw or not has_value:
            raise _invalid("an attribute is unknown, repeated or has no value")
        raw[name] = value
    values = {name: unquote(value) for name, value in raw.items()}
    if not values.get("module-path", "").startswith("/"):
        raise _invalid("it needs a module-path, the full path of the token's library")
    if not raw.keys() & {"object", "id"} or values.get("type", "secret-key") != "secret-key":
        raise _invalid("it must name a secret key, by object or id")
    if ("pin-value" in raw) == ("pin-source" in raw):
        raise _invalid("it needs either pin-source or pin-value")
    return KeyUri(
        values["module-path"],
        tuple(sorted((name, values[name]) for name in values.keys() & _OF_THE_TOKEN)),
        values.get("object"),
        unquote_to_bytes(raw["id"]) if "id" in raw else None,
        values.get("pin-value"),
        values.get("pin-source"),
    )


def _invalid(cause: str) -> TokenError:
    return TokenError(
        f"QUATH_MASTER_KEY_PKCS11 is not valid: {cause}. It looks like "
        "pkcs11:token=NAME;object=NAME?module-path=/path/to/library.so&pin-source=/path/to/pin"
    )
