"""Progress on standard error: a bar on a terminal, and occasional plain lines in a log."""

from __future__ import annotations

import os
import sys
from datetime import timedelta
from pathlib import Path
from time import monotonic

LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")
BAR_EVERY, FIRST_LINE, LINE_EVERY = 0.2, 10.0, 300.0  # seconds


def has_terminal() -> bool:
    """mpiexec gives its ranks pipes, so under it the launcher's own standard error decides."""
    if sys.stderr.isatty():
        return True
    process = Path("/proc", str(os.getppid()))
    try:
        for _ in range(3):  # a launcher may start its ranks through a helper
            if (process / "comm").read_text().startswith(LAUNCHERS):
                return os.readlink(process / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
            parent = (process / "stat").read_text().rpartition(")")[2].split()[1]
            process = process.with_name(parent)
    except OSError:
        pass
    return False


class Progress:
    def __init__(self, unit: str, first: int, total: int, speaks: bool) -> None:
        self._unit, self._first, self._total, self._speaks = unit, first, total, speaks
        self._is_bar, self._width = has_terminal(), 0
        self._start = monotonic()
        self._due = BAR_EVERY if self._is_bar else FIRST_LINE

    def update(self, done: int) -> None:
        elapsed = monotonic() - self._start
        if not self._speaks or elapsed < self._due or done == self._first:
            return
        left = timedelta(seconds=round(elapsed * (self._total - done) / (done - self._first)))
        text = f"{self._unit} {done} of {self._total}, {left} left"
        if self._is_bar:
            filled = 30 * done // self._total
            text = f"[{'#' * filled:-<30}] {text}".ljust(self._width)
            self._width, self._due = len(text), elapsed + BAR_EVERY
            self._write(f"\r{text}")
        else:
            self._due = elapsed + min(elapsed, LINE_EVERY)
            self._write(f"{text}\n")

    def close(self) -> None:
        if self._width:
            self._write(f"\r{' ' * self._width}\r")
            self._width = 0

    def _write(self, text: str) -> None:
        sys.stderr.write(text)
        sys.stderr.flush()
