"""Durations as people write them: `15m`, `90 days`, `1.5h`, `1h 30m`, or `never`."""

import re
import unicodedata
from fractions import Fraction

from protocol.server.records import DAY
from registry.errors import OperationError
from registry.formats.ids import QUOTES

NEVER = "never"
MAX_DAYS = 36_500
_UNITS = {"d": DAY, "h": 3600, "m": 60, "s": 1}
_WORDS = {"d": "day", "h": "hour", "m": "minute", "s": "second"}
_SPELLINGS = {
    spelling: seconds
    for seconds, spellings in {
        7 * DAY: "w wk wks week weeks",
        DAY: "d day days",
        3600: "h hr hrs hour hours",
        60: "m min mins minute minutes",
        1: "s sec secs second seconds",
    }.items()
    for spelling in spellings.split()
}
# No comma, and no third decimal: 1,500 and 1.500 are each a thousandfold apart between countries.
_PART = re.compile(r"([0-9]{1,12}(?:\.[0-9]{1,2})?|\.[0-9]{1,2}) *([A-Za-z]+) *")
_VAGUE = re.compile(r"M|(?i:mos?|months?|y|yrs?|years?)")


def parse(text: str, name: str, least: int = 0) -> int:
    tidy = unicodedata.normalize("NFKC", text[:100]).strip().strip(QUOTES)
    parts = _PART.findall(tidy)
    if any(_VAGUE.fullmatch(unit) for _, unit in parts):
        raise OperationError(
            f"{name} cannot be {text[:40]!r}: months and years vary in length, and M could mean "
            "months. Write days, such as 90d, or minutes, such as 15m.",
            name,
        )
    known = parts and all(unit.lower() in _SPELLINGS for _, unit in parts)
    if not known or _PART.sub("", tidy) or len(text) > 100:
        raise OperationError(
            f"{name} takes a number and a unit, such as 2s, 15m, 1.5h or 90d, "
            f"and not {text[:40]!r}.",
            name,
        )
    exact = sum(Fraction(number) * _SPELLINGS[unit.lower()] for number, unit in parts)
    if exact != (seconds := int(exact)):
        raise OperationError(f"{name} must be a whole number of seconds.", name)
    if not least <= seconds <= MAX_DAYS * DAY:
        raise OperationError(f"{name} must be from {to_text(least)} to {MAX_DAYS}d.", name)
    return seconds


def parse_or_never(text: str, name: str, least: int = 0) -> int | None:
    return None if text.strip().strip(QUOTES).lower() == NEVER else parse(text, name, least)


def to_text(seconds: int | None) -> str:
    return NEVER if seconds is None else "{}{}".format(*_in_largest_unit(seconds))


def in_words(seconds: int | None) -> str:
    if seconds is None:
        return NEVER
    count, unit = _in_largest_unit(seconds)
    return f"{count:,} {_WORDS[unit]}{'' if count == 1 else 's'}"


def _in_largest_unit(seconds: int) -> tuple[int, str]:
    unit = next((unit for unit, size in _UNITS.items() if seconds and seconds % size == 0), "s")
    return seconds // _UNITS[unit], unit
