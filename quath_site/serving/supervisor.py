"""Keeping child processes alive, and leaving none behind."""

import gc
import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import django
from django.apps import apps
from django.db import connections

from registry.database import patience
from registry.monitoring import logs
from registry.monitoring.counters import counters, new_memory

STOP_SECONDS = 5
ORPHAN_SECONDS = 0.5
LONGEST_PAUSE_SECONDS = 10
_TICK_SECONDS = 0.1
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# A fork starts at once, with Django loaded. Only on Linux is that safe for the system's libraries.
_FORKS = sys.platform == "linux"

logger = logging.getLogger("quath.process")


@dataclass(eq=False)
class Child:
    name: str
    target: Callable[..., None]
    arguments: tuple[Any, ...] = ()
    process: BaseProcess | None = None
    #: When it last started or, while it has no process, when it is to start.
    start_time: float = 0
    pause: float = 0


class Supervisor:
    """It holds the listening sockets, so connections wait while a web process is replaced."""

    def __init__(self, children: Sequence[Child], sockets: Sequence[socket.socket] = ()) -> None:
        self._children, self._sockets = children, sockets
        # A part for each child, and the last for this process.
        self._memory = new_memory(len(children) + 1)
        counters.attach(self._memory, len(children))
        self._stop_signal: signal.Signals | None = None
        for number in _STOP_SIGNALS:
            # `nohup` asks for SIGHUP to be ignored.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._note_signal)

    def run(self) -> signal.Signals:
        """Returns the signal that ended it, once every child has gone."""
        # A child must not inherit a connection.
        connections.close_all()
        # The collector then leaves what is loaded alone, so forks share it and the exit is quick.
        gc.freeze()
        logs.never_block()
        try:
            while self._stop_signal is None:
                for child in self._children:
                    self._tend(child)
                time.sleep(_TICK_SECONDS)
            return self._stop_signal
        finally:
            self._stop()

    def _note_signal(self, number: int, _: object) -> None:
        self._stop_signal = signal.Signals(number)

    def _tend(self, child: Child) -> None:
        now = time.monotonic()
        if child.process and child.process.exitcode is not None and not self._stop_signal:
            fields = {"name": child.name, "exit_code": child.process.exitcode}
            logger.error("%s died, and will be restarted", child.name, extra={"fields": fields})
            child.process.close()
            child.process = None
            _postpone(child, now)
        if child.process is None and now >= child.start_time:
            child.start_time = now
            try:
                child.process = self._start(child)
            except OSError as error:
                logger.error("%s could not be started: %s", child.name, error)
                _postpone(child, now)

    def _start(self, child: Child) -> BaseProcess:
        foreign = [each for each in self._sockets if _FORKS and each not in child.arguments]
        part = self._children.index(child)
        context: Any = multiprocessing.get_context("fork" if _FORKS else "spawn")
        process: BaseProcess = context.Process(
            name=child.name,
            target=_live,
            args=(child.target, child.arguments, os.getpid(), foreign, self._memory, part),
        )
        # Held back until the child has dropped our handlers, which would swallow them.
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        try:
            process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        fields = {"name": child.name, "child_pid": process.pid}
        logger.debug("%s started", child.name, extra={"fields": fields})
        return process

    def _stop(self) -> None:
        for each in self._sockets:
            each.close()
        processes = [child.process for child in self._children if child.process]
        for process in processes:
            process.terminate()
        deadline = time.monotonic() + STOP_SECONDS
        for process in processes:
            process.join(max(deadline - time.monotonic(), 0))
            process.kill()
            process.join()


def _postpone(child: Child, now: float) -> None:
    """One that dies young waits longer each time."""
    died_young = now - child.start_time < LONGEST_PAUSE_SECONDS
    child.pause = min(child.pause * 2 + _TICK_SECONDS, LONGEST_PAUSE_SECONDS) if died_young else 0
    child.start_time = now + child.pause


def _live(
    target: Callable[..., None],
    arguments: tuple[Any, ...],
    parent: int,
    foreign: list[socket.socket],
    memory: Any,
    part: int,
) -> None:
    counters.attach(memory, part)
    for each in foreign:
        each.close()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # A terminal sends these to the whole group, and the supervisor acts on them.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    threading.Thread(target=_die_with, args=(parent,), name="orphan-watch", daemon=True).start()
    name = multiprocessing.current_process().name
    # So that `top` and `ps -o comm` tell the forks apart.
    with suppress(OSError):
        Path("/proc/self/comm").write_text(f"quath-{name}")
    if not apps.ready:
        django.setup(set_prefix=False)
    patience.become_a_server()
    logs.never_block()
    try:
        target(*arguments)
    except Exception:
        logger.exception("%s failed", name)
        sys.exit(1)
    finally:
        # A child ends without running `atexit`.
        logging.shutdown()


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(2 * _TICK_SECONDS)
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(ORPHAN_SECONDS)
    os._exit(1)
