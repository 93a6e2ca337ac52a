"""Progress on standard error: a bar on a terminal, and occasional plain lines in a log."""

import os
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")
BAR_EVERY, FIRST_LINE, LINE_EVERY = 0.2, 10.0, 300.0  # seconds


def has_terminal() -> bool:
    """mpiexec gives its ranks pipes, so under it the launcher's own standard error decides."""
    if sys.stderr.isatty() or "ipykernel" in sys.modules:  # a notebook redraws lines too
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
        self._is_bar = has_terminal()
        self._bar = tqdm(
            desc=unit,
            initial=first,
            total=total,
            disable=not speaks,
            leave=False,
            smoothing=0,
            miniters=1,
            delay=BAR_EVERY if self._is_bar else FIRST_LINE,
            mininterval=BAR_EVERY,
            bar_format="[{bar:30}] " * self._is_bar + "{desc} {n} of {total}, {remaining} left",
        )
        self.close = self._bar.close
        if speaks and not self._is_bar:
            self._bar.display = self._write_line

    def update(self, done: int) -> None:
        self._bar.update(done - self._bar.n)

    def _write_line(self, msg: str | None = None, pos: Any = None) -> None:
        """Ever more rarely, and with nothing to erase at the end."""
        if msg is None:
            print(self._bar, file=sys.stderr, flush=True)
            self._bar.mininterval = min(self._bar.format_dict["elapsed"], LINE_EVERY)
