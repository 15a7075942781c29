"""`release_devices`, as a person at a terminal and as a script see it."""

import io
import os
from contextlib import ExitStack

import pytest
from django.core.management import CommandError, call_command
from django.utils import timezone

from registry.operations import restores

WARNING = "shut out since the backup"


@pytest.fixture(autouse=True)
def held(raw_device, operator):
    restores.settle(operator, timezone.now(), None)


@pytest.fixture
def at_terminal(monkeypatch):
    """Runs the command with that typed ahead, and returns what the screen shows."""

    def run(typed, *arguments, stdout=None):
        screen, line = os.openpty()
        with ExitStack() as stack:
            stack.callback(os.close, screen)
            out = stack.enter_context(os.fdopen(line, "w"))
            monkeypatch.setattr("sys.stdin", stack.enter_context(os.fdopen(line, closefd=False)))
            os.write(screen, typed)
            call_command("release_devices", *arguments, stdout=stdout or out, stderr=out)
            print("end", file=out, flush=True)
            shown = b""
            while not shown.endswith(b"end\r\n"):
                shown += os.read(screen, 4096)
            return shown.decode()

    return run


def test_only_yes_releases(at_terminal, raw_device):
    for typed in (b"\n", b"no\n", b"\x04"):
        with pytest.raises(CommandError, match="No device was released"):
            at_terminal(typed)
    assert raw_device.row.state == "suspended"
    shown = at_terminal(b"y\n")
    assert WARNING in shown and 'Release 1 device? [y/N] {"released": 1' in shown
    assert WARNING not in at_terminal(b"")


@pytest.mark.parametrize("arguments, captured", [(["--yes"], False), (["--even-if-cycled"], True)])
def test_a_script_is_warned_and_not_asked(at_terminal, raw_device, arguments, captured):
    shown = at_terminal(b"no\n", *arguments, stdout=io.StringIO() if captured else None)
    assert WARNING in shown and "[y/N]" not in shown and raw_device.row.state == "active"
