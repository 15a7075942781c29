"""Reading xlsx. A cell gives what the spreadsheet shows, or a fault if that is in doubt."""

import io
import re
import warnings
import zipfile
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

from openpyxl import load_workbook
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.styles.numbers import is_date_format
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from registry.bulk import problems
from registry.bulk.problems import RETYPE, BadList, bad_list, quoted, rows_named, some
from registry.bulk.tables import (
    Cell,
    Line,
    Table,
    header_score,
    likeliest_header,
    overlong,
    table_of,
    take_lines,
)

MAX_UNPACKED = 64 * 1024 * 1024
MAX_SHEETS = 50
_MAX_PARTS = 2000
# Time and memory follow the count of XML tags. This is about 10,000 rows of 40 columns.
_MAX_TAGS = 3_000_000
# The parts that hold no cells are loaded whole, at a far higher cost a tag.
_MAX_OTHER_TAGS = 100_000
_CELL_PARTS = re.compile(r"xl/(worksheets/[^/]+|sharedStrings\.xml|calcChain\.xml)", re.IGNORECASE)
_TOO_LARGE = (
    "The workbook unpacks to far more than a list of devices needs. "
    "Copy the list into a new workbook, or save it as CSV."
)
# A spreadsheet keeps 15 digits of a number.
_FIRST_ROUNDED = 10**15
_MAX_FORMAT = 255
_PLAIN_FORMAT = re.compile(r"(0+)(?:\.(0+))?")
# How a workbook spells what XML cannot hold, and an underscore that would start such a code.
_CHARACTER_CODE = re.compile(r"_x(00[01][0-9A-Fa-f]|005F|FFF[EF])_")
_NEEDS_A_CODE = re.compile(r"[\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


def escape_codes(text: str) -> str:
    return _NEEDS_A_CODE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)


def read_workbook(data: bytes) -> Table:
    try:
        _check_size(data)
        with warnings.catch_warnings():
            # About features that would be lost if the workbook were saved again.
            warnings.filterwarnings("ignore", module="openpyxl")
            book = load_workbook(io.BytesIO(data), read_only=True, keep_links=False)
            with closing(book):
                return _first_table([s for s in book.worksheets if s.sheet_state == "visible"])
    except BadList:
        raise
    except Exception as error:
        # A damaged file can make zipfile, the XML parser and openpyxl raise nearly anything.
        raise bad_list(
            "The file is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV."
        ) from error


def _check_size(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if len(parts) > _MAX_PARTS or sum(part.file_size for part in parts) > MAX_UNPACKED:
            raise bad_list(_TOO_LARGE)
        tags = other_tags = 0
        for part in parts:
            # zipfile sets no bound on what the other methods unpack in one step.
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile
            # Read in pieces, a part that understates its size fails its checksum here.
            with archive.open(part) as file:
                pieces = iter(lambda: file.read(2**20), b"")
                count = sum(piece.count(b"<") for piece in pieces)
            tags += count
            if not _CELL_PARTS.fullmatch(part.filename) and "/media/" not in part.filename:
                other_tags += count
            if tags > _MAX_TAGS or other_tags > _MAX_OTHER_TAGS:
                raise bad_list(_TOO_LARGE)
        index = archive.read("xl/workbook.xml")
    if len(re.findall(rb"[<:]sheet\s", index)) > MAX_SHEETS:
        raise bad_list(
            f"The workbook has more than {MAX_SHEETS} sheets. Copy the list to a new one."
        )


def _first_table(sheets: list[Any]) -> Table:
    """From the sheet with the best header, since a cover or instructions may come first."""
    if not sheets:
        raise bad_list("The workbook has no visible sheet.")
    sheet = max(sheets, key=_fit) if len(sheets) > 1 else sheets[0]
    with _Parser(sheet) as parser:
        lines = take_lines(parser.lines())
    _fill_merged(lines, parser.merged_cells.mergeCell if parser.merged_cells else [])
    table = table_of(lines)
    if others := [quoted(other.title) for other in sheets if other is not sheet]:
        table.warnings.append(f"Only the sheet {quoted(sheet.title)} was read, not {some(others)}.")
    if hidden := [line.number for line in table.lines if parser.is_hidden(line.number)]:
        table.warnings.append(f"Hidden or filtered out, yet included: {rows_named(hidden)}.")
    return table


def _fit(sheet: Any) -> tuple[int, bool]:
    with _Parser(sheet) as parser:
        lines = list(islice(parser.lines(), problems.HEADER_SEARCH))
    return header_score(likeliest_header(lines)) if lines else (-1, False)


def _fill_merged(lines: list[Line], ranges: list[Any]) -> None:
    """A cell that is merged down several rows shows its value for each."""
    numbers = [line.number for line in lines]
    for merged in ranges:
        start, at = bisect_right(numbers, merged.min_row), merged.min_col - 1
        if start and numbers[start - 1] == merged.min_row and at in lines[start - 1].cells:
            for index in range(start, bisect_right(numbers, merged.max_row)):
                if at in lines[index].cells:
                    break
                lines[index].cells[at] = lines[start - 1].cells[at]


class _Parser(WorkSheetParser):
    """openpyxl's own rows will not do. They trust the size that a sheet declares, drop rows that
    are out of order, and show a formula that was never calculated as an empty cell.
    """

    def __init__(self, sheet: Any) -> None:
        super().__init__(sheet._get_source(), sheet._shared_strings, data_only=True)
        self._sheet = sheet

    def __enter__(self) -> "_Parser":
        return self

    def __exit__(self, *_: object) -> None:
        self.source.close()

    def parse_cell(self, element: Any) -> dict[str, Any]:
        cell: dict[str, Any] = super().parse_cell(element)
        is_blank = cell["value"] is None and cell["data_type"] != "str"
        if is_blank and element.find(FORMULA_TAG) is not None:
            cell.update(value="=", data_type="f")
        return cell

    def is_hidden(self, number: int) -> bool:
        return self.row_dimensions.get(str(number), {}).get("hidden") in ("1", "true")

    def lines(self) -> Iterator[Line]:
        previous = 0
        for number, found in self.parse():
            filled = [cell for cell in found if cell["value"] is not None]
            cells = {
                cell["column"] - 1: _read(ReadOnlyCell(self._sheet, **cell)) for cell in filled
            }
            if number <= previous or len(cells) < len(filled):
                raise ValueError("rows are out of order, or a cell is given twice")
            previous = number
            if cells := {at: cell for at, cell in cells.items() if cell.text.strip()}:
                if len(cells) > problems.MAX_COLUMNS:
                    raise bad_list(problems.TOO_MANY_COLUMNS, number)
                yield Line(number, cells)


def _read(cell: Any) -> Cell:
    value, kind = cell.value, cell.data_type
    if isinstance(value, str) and (cut := overlong(value)):
        return cut
    style = cell.number_format[:_MAX_FORMAT]
    if kind == "f":
        fault = "Its formula was never calculated. Open the workbook and save it, or paste values."
        return Cell(value, fault=fault)
    if kind == "e":
        return Cell(value, fault=f"It holds the spreadsheet error {quoted(value)}.")
    if kind == "b":
        return Cell(str(value).upper())
    if kind == "d" or (kind == "n" and is_date_format(style)):
        return Cell(str(value), fault=f"The spreadsheet holds it as a date or a time. {RETYPE}")
    if kind == "n":
        return _number(value, style)
    return Cell(_CHARACTER_CODE.sub(lambda code: chr(int(code[1], 16)), value))


def _number(value: float, style: str) -> Cell:
    text = f"{value:.15g}"
    if abs(value) >= _FIRST_ROUNDED or "e" in text or re.search("E[+-]", style, re.IGNORECASE):
        return Cell(text, fault=problems.rounded_number(f"{value:.2E}"))
    if style.lower() in ("general", "@"):
        return Cell(text, is_number=True)
    if plain := _PLAIN_FORMAT.fullmatch(style):
        shown = f"{value:0{len(style)}.{len(plain[2] or '')}f}"
        if float(shown) == float(text):
            return Cell(shown, is_number=True)
    fault = f"It is the number {text}, shown in the format {quoted(style)}. {RETYPE}"
    return Cell(text, fault=fault)
