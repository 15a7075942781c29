"""What can be wrong with a list, and the limits past which one is not read."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from registry.errors import OperationError

MAX_ROWS = 10_000
MAX_BYTES = 10 * 1024 * 1024
MAX_COLUMNS = 500
#: How many rows with any content are searched for the header.
HEADER_SEARCH = 50
#: A spreadsheet's own limit, which a list of mostly empty rows can reach.
MAX_LINES = 2**20

TOO_MANY_ROWS = f"The list has more than {MAX_ROWS:,} rows. Split it into several files."
TOO_MANY_COLUMNS = f"The list has more than {MAX_COLUMNS} columns. Delete those that are not used."
RETYPE = "Format the column as Text, and enter it again from its source."
_PROBLEMS_IN_A_LINE = 20


class Problem(NamedTuple):
    message: str
    row: int | None = None
    column: str = ""

    def __str__(self) -> str:
        if self.row is None:
            return self.message
        column = f", column {self.column}" if self.column else ""
        return f"Row {self.row}{column}: {self.message}"


class BadList(OperationError):
    """Its text is one line. `problems` has them all."""

    def __init__(self, problems: Sequence[Problem]) -> None:
        self.problems = sorted(problems, key=lambda problem: problem.row or 0)
        text = " ".join(map(str, self.problems[:_PROBLEMS_IN_A_LINE]))
        if (more := len(problems) - _PROBLEMS_IN_A_LINE) > 0:
            text += f" And {more:,} more."
        super().__init__(text, "file")


def bad_list(message: str, row: int | None = None) -> BadList:
    return BadList([Problem(message, row)])


def quoted(text: str) -> str:
    """Short, and safe for a terminal."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def some(items: Iterable[object], limit: int = 10) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def rows_named(numbers: Sequence[int]) -> str:
    return f"{'row' if len(numbers) == 1 else 'rows'} {some(numbers)}"


def rounded_number(shown: str) -> str:
    return (
        f"A spreadsheet has turned this into the number {shown}, in scientific notation, and "
        f"what was typed is lost. {RETYPE}"
    )
