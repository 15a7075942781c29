"""Checking the names and reasons that people type."""

import unicodedata

from registry.errors import OperationError

MAX_NAME = 200
MAX_REASON = 1000
# These come along with pasted text, and would make two serials differ unseen.
_NO_BREAK_SPACES = str.maketrans("\u00a0\u2007\u202f", "   ")
_BLANKS = " \u200b\u200e\u200f\u2060\ufeff"
# They reorder the text around them, so that a name could pose as another.
_DIRECTION_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def clean_text(value: str, field: str, limit: int = MAX_NAME, *, required: bool = False) -> str:
    """One trimmed line, in one Unicode form."""
    label = field.replace("asset_tag", "asset tag")
    value = value.translate(_NO_BREAK_SPACES).strip().strip(_BLANKS)
    # Normalising takes quadratic time on combining marks, and shortens text fourfold at most.
    if len(value) <= 4 * limit:
        value = unicodedata.normalize("NFC", value)
    if required and not value:
        raise OperationError(f"The {label} is required.", field)
    if len(value) > limit:
        raise OperationError(f"The {label} is longer than {limit} characters.", field)
    for character in value:
        if _is_control(character):
            raise OperationError(
                f"The {label} holds a control character (U+{ord(character):04X}).", field
            )
    return value


def one_line(value: str) -> str:
    """What `clean_text` accepts, with a space for whatever it would refuse."""
    if not value.isprintable():
        value = "".join(" " if _is_control(character) else character for character in value)
        value = " ".join(value.split())
    return unicodedata.normalize("NFC", value.strip(_BLANKS))


def caseless(text: str) -> str:
    """For a search. `casefold` alone leaves Turkish's two letters i apart from their capitals."""
    return text.casefold().replace("\u0131", "i").replace("i\u0307", "i")


def _is_control(character: str) -> bool:
    category = unicodedata.category(character)
    return category in ("Cc", "Cs", "Zl", "Zp") or character in _DIRECTION_OVERRIDES


def clean_reason(value: str) -> str:
    return clean_text(" ".join(value.split()), "reason", MAX_REASON)
