import sys
from argparse import SUPPRESS, ArgumentParser
from typing import Any

from registry.errors import OperationError
from registry.events.actors import Actor
from registry.management.base import QuathCommand
from registry.management.devices import add_reason
from registry.operations import restores
from registry.restoring import holds
from registry.text import clean_reason


class Command(QuathCommand):
    help = "Resume the devices that a restore put on hold, except those in doubt."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("--yes", action="store_true", help="do not ask, even at a terminal")
        choice = parser.add_mutually_exclusive_group()
        choice.add_argument(
            "--unless-cycled",
            action="store_true",
            help="keep holding those whose key was due to be replaced, so that none can catch up",
        )
        # Released, and now what happens anyway.
        choice.add_argument("--even-if-cycled", action="store_true", help=SUPPRESS)
        add_reason(parser)

    def run(self, actor: Actor, **options: Any) -> object:
        reason, unless_cycled = clean_reason(options["reason"]), options["unless_cycled"]
        count = restores.releasable(unless_cycled=unless_cycled).count()
        last = holds.last_restore()
        if count and not last.get("shut_outs_known"):
            self.stderr.write(_warning(last.get("backup_time")), style_func=str)
            if not options["yes"] and self._is_at_a_terminal():
                self._confirm(count)
        released = restores.release(actor, reason, unless_cycled=unless_cycled)
        return {"released": released, "still_held": holds.awaiting_release().count()}

    def _is_at_a_terminal(self) -> bool:
        """Where the output is captured a script is running, even if a person started it."""
        return bool(sys.stdin and sys.stdin.isatty()) and all(
            stream.isatty() for stream in (self.stdout, self.stderr)
        )

    def _confirm(self, count: int) -> None:
        question = f"Release {count:,} device{'' if count == 1 else 's'}? [y/N] "
        self.stderr.write(question, style_func=str, ending="")
        self.stderr.flush()
        try:
            answer = sys.stdin.readline()
        except (KeyboardInterrupt, UnicodeError):
            answer = ""
        if answer.strip().lower() not in ("y", "yes"):
            raise OperationError("No device was released.")


def _warning(backup_time: str | None) -> str:
    when = f" of {backup_time[:16].replace('T', ' ')} UTC" if backup_time else ""
    return (
        f"Warning: Devices that were shut out since the backup{when} will get in again.\n"
        "The restore had no whole record of later suspensions, deregistrations or re-enrolments,\n"
        "and keys and credentials that were replaced since will work again too. Repeat those\n"
        "changes first: a held device that you suspend or deregister is not released."
    )
