"""Stopping cleanly on a signal, or before the wall time runs out."""

from __future__ import annotations

import argparse
import re
import signal
import threading
from time import monotonic
from typing import Any

from spin_hpc.runtime.parallel import Comm

SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
IMPATIENT = 2.0  # seconds; mpiexec repeats a signal sooner, a person later
GRACE = 0.2  # seconds for which an output is waited for; Open MPI kills one second after SIGTERM


def duration(word: str) -> float:
    """Seconds from ``90``, ``90s``, ``30m``, ``12h``, ``MM:SS``, ``HH:MM:SS`` or ``D-HH:MM:SS``."""
    seconds = 0.0
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smh]?)", word):
        seconds = float(match[1]) * {"m": 60, "h": 3600}.get(match[2], 1)
    elif match := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", word):
        seconds = sum(int(n or 0) * unit for n, unit in zip(match.groups(), (86400, 3600, 60, 1)))
    if not seconds > 0:
        raise argparse.ArgumentTypeError(f"{word!r} is not a time such as 90, 30m or 12:00:00")
    return seconds


class Stopper:
    """Within its ``with`` block a signal only asks for a stop, which `reason` then agrees on."""

    def __init__(self, walltime: float | None) -> None:
        self._walltime, self._asked, self._asked_at = walltime, "", 0.0
        self._start = self._offered = monotonic()
        self._is_late = False
        self._last: float | None = None
        self._longest_gap = 0.0
        self._handlers: dict[Any, Any] = {}
        self.reserve = 0.0  # seconds that stopping will take

    def __enter__(self) -> Stopper:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._note) for number in SIGNALS}
        return self

    def __exit__(self, *exception: Any) -> None:
        for number, handler in self._handlers.items():
            # A late copy of the signal must not cut short a run that is already ending.
            signal.signal(number, signal.SIG_IGN if self._asked else handler or signal.SIG_DFL)

    def reason(self, comm: Comm) -> str:
        """Why to stop now, or nothing. Collective."""
        self._offered = monotonic()
        return comm.allreduce(self._own_reason(), op=max)

    def is_urgent(self) -> bool:
        """Whether this rank would rather stop between two outputs than wait for the next."""
        return bool(self._own_reason()) and monotonic() > self._offered + GRACE

    def _own_reason(self) -> str:
        now = monotonic()
        self._longest_gap, self._last = max(self._longest_gap, now - (self._last or now)), now
        needed = now - self._start + self._longest_gap + self.reserve
        if self._walltime and needed + min(GRACE, self._walltime / 10) > self._walltime:
            self._is_late = True
        return self._asked or "--walltime" * self._is_late

    def _note(self, number: int, frame: Any) -> None:
        if number == signal.SIGINT and self._asked and monotonic() > self._asked_at + IMPATIENT:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        if not self._asked:
            self._asked, self._asked_at = signal.Signals(number).name, monotonic()
