"""Durations as people write them: `2s`, `15m`, `1h`, `90d`, or `never`."""

import re

from protocol.server.records import DAY
from registry.errors import OperationError

NEVER = "never"
MAX_DAYS = 36_500
_UNITS = {"d": DAY, "h": 3600, "m": 60, "s": 1}
_WORDS = {"d": "day", "h": "hour", "m": "minute", "s": "second"}
# A capital M could mean months, so only small letters are units.
_DURATION = re.compile(r"([0-9]{1,12}) ?([dhms])")


def parse(text: str, name: str, least: int = 0) -> int:
    match = _DURATION.fullmatch(text.strip())
    if match is None:
        raise OperationError(
            f"{name} takes a whole number and a unit, such as 2s, 15m, 1h or 90d, "
            f"and not {text[:40]!r}.",
            name,
        )
    seconds = int(match[1]) * _UNITS[match[2]]
    if not least <= seconds <= MAX_DAYS * DAY:
        raise OperationError(f"{name} must be from {to_text(least)} to {MAX_DAYS}d.", name)
    return seconds


def parse_or_never(text: str, name: str, least: int = 0) -> int | None:
    return None if text.strip().lower() == NEVER else parse(text, name, least)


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
