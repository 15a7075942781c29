"""Reading CSV and its relatives."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from registry.bulk import problems
from registry.bulk.decoding import decode
from registry.bulk.problems import BadList, Problem, bad_list
from registry.bulk.tables import Cell, Line, Table, header_score, overlong, table_of, take_lines
from registry.formats.escaping import SCIENTIFIC, unescape

_SEPARATORS = ",;\t|"
_SEP_LINE = re.compile(r'"?sep=([^\r\n"])"?[,;\t ]*(?=[\r\n])', re.IGNORECASE)
_CODE_FENCE = re.compile(r"\A\s*```\w*(?=[\r\n])|(?<=[\r\n])```(?=\s*\Z)")
_SCIENTIFIC = re.compile(SCIENTIFIC)
_MAX_LINE = 128 * 1024


def read_delimited(data: bytes, encoding: str | None) -> tuple[Table, list[Problem]]:
    """The table, without the rows that have one of the problems."""
    text, warnings = decode(data, encoding)
    # Old exports end with Ctrl-Z.
    text = text.removesuffix("\x1a")
    if max(text.count("\n"), text.count("\r")) > problems.MAX_LINES:
        raise bad_list(problems.TOO_MANY_ROWS)
    if text[:100].lstrip().startswith("```"):
        text = _CODE_FENCE.sub("", text)
    if declared := _SEP_LINE.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda separator: _fit(text[: 2 * _MAX_LINE], separator))
    table = table_of(take_lines(_lines(text, separator)))
    table.warnings[:0] = warnings
    return table, _remove_misshapen(table, separator)


def _fit(text: str, separator: str) -> tuple[tuple[int, bool], int]:
    """How good a header that separator gives."""
    best = (0, False), 0
    with suppress(BadList):
        for line in islice(_lines(text, separator), problems.HEADER_SEARCH):
            if (score := header_score(line)) > best[0]:
                best = score, line.width
    return best


def _lines(text: str, separator: str) -> Iterator[Line]:
    number = 0
    reader = csv.reader(
        _short_lines(text), delimiter=separator, skipinitialspace=separator != " ", strict=True
    )
    try:
        for number, fields in enumerate(reader, 1):
            if not "".join(fields).strip():
                continue
            cells = {at: Cell(field) for at, field in enumerate(fields) if field.strip()}
            if max(cells) >= problems.MAX_COLUMNS:
                raise bad_list(problems.TOO_MANY_COLUMNS, number)
            yield Line(number, cells, len(fields))
    except csv.Error:
        raise bad_list(
            'A quote (") is not closed, or text follows the closing quote. '
            "A quote inside a quoted value must be doubled.",
            number + 1,
        ) from None


def _short_lines(text: str) -> Iterator[str]:
    for number, line in enumerate(io.StringIO(text, newline=""), 1):
        if len(line) > _MAX_LINE:
            raise bad_list(f"Line {number} is longer than {_MAX_LINE:,} characters.")
        yield line


def _remove_misshapen(table: Table, separator: str) -> list[Problem]:
    header, found, kept = table.header, [], []
    headed = max(header.cells) + 1
    widths = {line.width for line in table.lines}
    # Some programs end every row, or only the header, with a separator.
    even = len(widths) == 1 and min(widths) >= headed
    if even and min(widths) > header.width:
        table.warnings.append("Every row has more separators than the header. Check the columns.")
    for line in table.lines:
        if line.width != header.width and not (even and max(line.cells) < headed):
            advice = (
                f"A value that holds {separator!r} needs quotes around it."
                if line.width > header.width
                else "An empty value still needs its separator."
            )
            fields = f"{line.width} field{'s' * (line.width != 1)}"
            message = f"It has {fields}, and the header has {header.width}. {advice}"
            found.append(Problem(message, line.number))
        elif any(_holds_rows(cell.text, separator, header.width) for cell in line.cells.values()):
            message = 'A quote (") seems not to be closed, so one value runs into the next row.'
            found.append(Problem(message, line.number))
        else:
            for column, at in table.positions.items():
                if at in line.cells:
                    line.cells[at] = _unescaped(column, line.cells[at].text.strip())
            kept.append(line)
    table.lines = kept
    return found


def _holds_rows(text: str, separator: str, width: int) -> bool:
    """Two stray quotes in one column make a well-formed cell of everything between them."""
    if "\n" not in text and "\r" not in text:
        return False
    breaks = sum(1 for part in text.splitlines() if part.strip()) - 1
    return breaks > 0 and text.count(separator) >= breaks * (width - 1)


def _unescaped(column: str, text: str) -> Cell:
    if cell := overlong(text):
        return cell
    if column == "serial" and _SCIENTIFIC.fullmatch(text):
        return Cell(text, fault=problems.rounded_number(text))
    return Cell(unescape(text))
