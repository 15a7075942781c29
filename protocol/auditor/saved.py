"""Undoing what mail programs and editors do to an export's text.

That cannot make a false export pass: whatever results must still match the signature.
"""

import codecs
import json
import quopri
import re
from collections.abc import Callable, Iterator
from typing import IO

from protocol.errors import Malformed
from protocol.transparency.checkpoints import MAX_NOTE_SIZE
from protocol.transparency.leaves import MAX_LEAF_SIZE

MAX_SAVED_SIZE = 2 * MAX_NOTE_SIZE
UNENDED = "no line end after its last line"
REFORMATTED = "lines that are not one JSON object each"
_MARK, _WINDOWS, _EMPTY = "a byte-order mark", "Windows line ends", "a last empty line"
_DASH = "—"


def saved_text(data: bytes, name: str) -> str:
    """Keys and checkpoints are kept for years, and pass through mail, editors and PowerShell."""
    if len(data) > MAX_SAVED_SIZE:
        raise Malformed(f"{name} is longer than {MAX_SAVED_SIZE} bytes, so it is the wrong file")
    if b"=E2=80=94" in data:
        data = quopri.decodestring(data)
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if not text.strip():
        raise Malformed(f"{name} is empty")
    # A reply quotes each line, and a chat program fences them all.
    return re.sub(r"(?m)^[> ]+", "", text).strip().strip("`")


def unwrapped_note(text: str) -> bytes:
    """No field of a checkpoint holds white space, so its lines can be laid out again."""
    head, *signatures = (part.split() for part in re.split(rf"(?<!\S){_DASH}(?!\S)", text))
    lines = [f"{_DASH} {''.join(words[:1])} {''.join(words[1:])}" for words in signatures]
    return "\n".join([*head, "", *lines, ""]).encode(errors="replace")


def changes_to_note(data: bytes, note: bytes) -> list[str]:
    """What was done to `note` to make `data` of it."""
    plain = data.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    signs = {
        _MARK: data.startswith((codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
        _WINDOWS: b"\r\n" in data,
        _EMPTY: plain.endswith(b"\n\n"),
        UNENDED: plain == note[:-1],
        "wrapped lines, other spacing or another encoding": plain.rstrip(b"\n") != note[:-1],
    }
    return [change for change, seen in signs.items() if seen]


def saved_lines(
    file: IO[bytes], name: str, changes: list[str], advance: Callable[[int], object] = int
) -> Iterator[bytes]:
    """The lines of a JSON Lines file as they were written. Adds what differs to `changes`."""

    def note(change: str) -> None:
        if change not in changes:
            changes.append(change)

    first_empty = number = 0
    while line := file.readline(2 * MAX_LEAF_SIZE):
        advance(len(line))
        number += 1
        if len(line) == 2 * MAX_LEAF_SIZE:
            raise Malformed(f"line {number:,} of {name} is too long")
        if number == 1:
            if (encoding := json.detect_encoding(line)) == "utf-8-sig":
                line = line.removeprefix(codecs.BOM_UTF8)
                note(_MARK)
            elif encoding != "utf-8":
                raise Malformed(f"{name} was saved again as {encoding.upper()}: use the original")
        if line.isspace() or not line:
            first_empty = first_empty or number
            continue
        if first_empty:
            raise Malformed(f"line {first_empty:,} of {name} is empty: use the original")
        if not (line.startswith(b"{") and line.endswith((b"}", b"}\n", b"}\r\n"))):
            note(REFORMATTED)
        if line.endswith(b"\r\n"):
            note(_WINDOWS)
            yield line[:-2]
        elif line.endswith(b"\n"):
            yield line[:-1]
        elif b"\r" in line:
            raise Malformed(f"{name} was saved again with other line ends: use the original")
        else:
            note(UNENDED)
            yield line
    if first_empty:
        note(_EMPTY)
