"""A list's cells, whatever kind of file they came from, and the row that names its columns."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from openpyxl.utils import get_column_letter

from registry.bulk.problems import HEADER_SEARCH, MAX_ROWS, TOO_MANY_ROWS, bad_list, quoted, some
from registry.text import MAX_NAME

_SYNONYMS = {
    "name": "device name, device, equipment name, equipment, asset name, display name, hostname",
    "serial": "serial number, serial no, serial nr, serial num, s/n, device serial, "
    "device serial number, manufacturer serial number",
    "model": "model name, model number, model no, device model",
    "location": "room, ward, site, place, device location, location name",
    "group": "group name, device group, policy group",
    "suite": "suite name, cipher suite, crypto suite, algorithm",
}
COLUMNS = tuple(_SYNONYMS)


def _heading_key(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:100]).casefold()
    return re.sub(r"\((required|optional)\)|[\W_]", "", text)


_COLUMN_BY_KEY = {
    _heading_key(heading): column
    for column, synonyms in _SYNONYMS.items()
    for heading in (column, *synonyms.split(","))
}


class Cell(NamedTuple):
    text: str
    #: A workbook holds it as a number, so it may not be what was typed.
    is_number: bool = False
    #: Why it cannot be read. That matters only in a column that is used.
    fault: str = ""


def overlong(text: str) -> Cell | None:
    """Cuts short what no column could take, before any work is spent on it."""
    if len(text) <= 4 * MAX_NAME:
        return None
    return Cell(f"{text[:MAX_NAME]}...", fault=f"It is longer than {MAX_NAME} characters.")


class Line(NamedTuple):
    """A row that has some content."""

    number: int
    #: Those that are not empty, by column, from 0.
    cells: dict[int, Cell]
    #: In a text file, how many fields the row has.
    width: int = 0


@dataclass
class Table:
    header: Line
    lines: list[Line]
    #: Where each column that is used stands.
    positions: dict[str, int]
    warnings: list[str] = field(default_factory=list)


def column_of(heading: str) -> str | None:
    return _COLUMN_BY_KEY.get(_heading_key(heading))


def header_score(line: Line) -> tuple[int, bool]:
    columns = {column_of(cell.text) for cell in line.cells.values()} - {None}
    return len(columns), "name" in columns


def likeliest_header(lines: Sequence[Line]) -> Line:
    """The first of those that name the most columns."""
    return max(lines[:HEADER_SEARCH], key=header_score)


def take_lines(lines: Iterable[Line]) -> list[Line]:
    """Stops reading as soon as there are too many, wherever the header turns out to be."""
    taken = list(islice(lines, MAX_ROWS + HEADER_SEARCH + 1))
    if len(taken) > MAX_ROWS + HEADER_SEARCH:
        raise bad_list(TOO_MANY_ROWS)
    return taken


def table_of(lines: list[Line]) -> Table:
    if not lines:
        raise bad_list("The file is empty.")
    header = likeliest_header(lines)
    start = lines.index(header)
    table = Table(header, [], _positions(header))
    if start:
        titles = some((quoted(next(iter(line.cells.values())).text) for line in lines[:start]), 3)
        table.warnings.append(f"Ignored above the header in row {header.number}: {titles}.")
    for line in lines[start + 1 :]:
        # Printed reports, and lists that were joined, repeat it.
        if len(table.positions) > 1 and line.cells == header.cells:
            table.warnings.append(f"Row {line.number} repeats the header, and is ignored.")
        else:
            table.lines.append(line)
    if not table.lines:
        raise bad_list(f"The list has a header in row {header.number}, and no devices below it.")
    if len(table.lines) > MAX_ROWS:
        raise bad_list(TOO_MANY_ROWS)
    filled = {position for line in (header, *table.lines) for position in line.cells}
    if unused := sorted(filled - set(table.positions.values())):
        names = some((_heading(header, position) for position in unused), 50)
        table.warnings.append(f"Ignored columns: {names}.")
    return table


def _positions(header: Line) -> dict[str, int]:
    positions = {}
    for column in COLUMNS:
        found = [at for at, cell in header.cells.items() if column_of(cell.text) == column]
        exact = [at for at in found if _heading_key(header.cells[at].text) == column]
        found = exact or found
        if len(found) > 1:
            headings = " and ".join(_heading(header, at) for at in found[:2])
            raise bad_list(
                f"Both {headings} could be the {column}. "
                f"Head the right column {column!r}, and no other.",
                header.number,
            )
        if found:
            positions[column] = found[0]
    if "name" not in positions:
        raise bad_list(
            "No column is headed 'name', which is required. "
            f"Row {header.number} has {some(quoted(cell.text) for cell in header.cells.values())}."
        )
    return positions


def _heading(header: Line, position: int) -> str:
    cell = header.cells.get(position)
    return quoted(cell.text.strip()) if cell else f"{get_column_letter(position + 1)} (no heading)"
