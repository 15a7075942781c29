"""What the command lines share."""

import argparse
import codecs
import json
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from protocol.errors import Malformed, QuathError
from protocol.host.errors import DeviceError, Unavailable
from protocol.host.timing import DEFAULT_TIMEOUT
from protocol.refusals import Refused

EXIT_FAILED = 1
EXIT_USAGE = 2
EXIT_REFUSED = 3
EXIT_UNAVAILABLE = 4
EXIT_INTERRUPTED = 130
MAX_TEXT_FILE = 64 * 1024


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # argparse quotes the arguments that it cannot place, and one may be a credential.
        if message.startswith("unrecognized arguments"):
            message = "unrecognized arguments"
        elif "quath:" in message.lower():
            message = "a credential is out of place"
        self.exit(EXIT_USAGE, f"{self.prog}: {message} (see {self.prog} --help)\n")


def run(parser: Parser, argv: Sequence[str] | None) -> int:
    """Call the chosen command's `action`, and print its result or one line about its failure."""
    arguments = parser.parse_args(argv)
    if "httpx" not in sys.modules:
        # httpx loads a command line of its own, which doubles its import time. It copes without.
        sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    try:
        result: Any = arguments.action(arguments)
        print(result if isinstance(result, str) else json.dumps(result, indent=2), flush=True)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except (QuathError, OSError) as error:
        print(f"{parser.prog}: {' '.join(str(error).split())}", file=sys.stderr)
        if isinstance(error, Refused):
            return EXIT_REFUSED
        return EXIT_UNAVAILABLE if isinstance(error, Unavailable) else EXIT_FAILED
    except Exception as error:
        text = " ".join(str(error).split())
        print(f"{parser.prog}: {type(error).__name__}: {text}", file=sys.stderr)
        return EXIT_FAILED
    return 0


def timeout_from(variable: str) -> float:
    try:
        seconds = float(os.environ.get(variable) or DEFAULT_TIMEOUT)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds <= 86_400:
        raise DeviceError(f"{variable} must be a number of seconds, above 0 and up to 86400")
    return seconds


def read_text(source: str, limit: int = MAX_TEXT_FILE) -> str:
    """A small text file, or standard input for `-`, however an editor or a shell encoded it."""
    if source == "-":
        if sys.stdin is None:
            raise Malformed("standard input is closed")
        data = sys.stdin.buffer.read(limit + 1)
    else:
        with Path(source).open("rb") as file:
            data = file.read(limit + 1)
    if len(data) > limit:
        raise Malformed(f"the input is longer than {limit} bytes, so it is the wrong file")
    try:
        # Like JSON, what is read here starts with ASCII, which gives UTF-16 and UTF-32 away.
        return codecs.decode(data, json.detect_encoding(data))
    except UnicodeDecodeError:
        # A legacy code page can differ only in blanks and quotes. The checksum guards the rest.
        return data.decode("cp1252", errors="replace")
