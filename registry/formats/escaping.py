"""Keeping a CSV cell from becoming a formula, in a way that reading it undoes."""

import re

#: A number as a spreadsheet abbreviates it. `12E4` is not one: that is somebody's serial.
SCIENTIFIC = r"\d(?:[.,]\d+[Ee][+-]?\d+|[Ee][+-]\d\d+)"
# Where the decimal mark is a comma, a spreadsheet also starts a cell after a semicolon.
_RISKY = rf"""(?='*(?:[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20]|{SCIENTIFIC}\Z))"""
_TO_ESCAPE = re.compile(rf"(^|;){_RISKY}")
_ESCAPED = re.compile(rf"(^|;)'{_RISKY}")
# How other systems keep a spreadsheet from dropping leading zeros.
_TEXT_FORMULA = re.compile(r'="([^"]*)"')


def escape(value: str) -> str:
    return _TO_ESCAPE.sub(r"\1'", value)


def unescape(cell: str) -> str:
    if formula := _TEXT_FORMULA.fullmatch(cell):
        return formula[1]
    return _ESCAPED.sub(r"\1", cell)
