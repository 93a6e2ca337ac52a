"""Reading one committed state of a file while its writer goes on, with no lock and no help.

A commit changes HDF5's metadata in place, but only appends to the data. So the reader copies the
metadata's pages of one commit into memory, and takes the data from the disk when asked.

Pages are of one commit if they read the same before and after a look at the journal. Without a
whole journal, no commit was being applied at that moment; with one, it completes the pages.
"""

import os
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import h5py

from spin_hpc.errors import InputError
from spin_hpc.formats.journal import PagedFile, Pages

DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError, AttributeError)
PATIENCE = 60.0  # seconds


class Snapshot(PagedFile):
    """A file object for h5py. It keeps the pages that are read during `open`."""

    def __init__(self, path: str) -> None:
        super().__init__(path, os.O_RDONLY)
        self._place = os.path.abspath(path)
        self._journal: Pages = {}
        self._deadline = time.monotonic() + PATIENCE
        self._is_settled = self._has_changed = self._has_grown = False

    def open(self, stages: Sequence[Callable[[Any], object]]) -> Any:
        """The h5py file. The stages must touch all the metadata that will be used.

        An attempt starts from a fresh copy of the pages that earlier ones needed, and a stage
        that needs no others cannot be disturbed. So what each commit moves is read first.
        """
        while True:
            self._has_changed = self._has_grown = False
            self._length, self._pages = self._collect(self._pages)
            file = None
            try:
                file = h5py.File(self, "r")
                for stage in stages:
                    stage(file)
                    if not self._is_current():
                        raise OSError("it has changed")
            except DAMAGE:
                if file is not None:
                    file.close()
                if self._is_current():
                    raise
            else:
                self._is_settled, self._pages = True, self._journal | self._pages
                return file

    def readinto(self, buffer: Any) -> int:
        start, count = self._position, memoryview(buffer).nbytes
        if self._is_settled:
            if start + count > os.fstat(self.fileno()).st_size:
                raise OSError("it was cut short while it was open")
            return super().readinto(buffer)
        spans = self._spans(start, count)
        if any(number not in self._pages for number, *_ in spans):
            self._has_grown = True
            self._compare(number for number, *_ in spans)
        if self._has_changed:  # HDF5 must not parse a mixture
            raise OSError("it has changed")
        view = memoryview(buffer).cast("B")
        for number, inside, outside in spans:
            view[outside] = self._pages[number][inside]
        self._position += count
        return count

    def _is_current(self) -> bool:
        """Whether all pages in memory are of one commit."""
        if self._has_grown and not self._has_changed:
            self._has_grown = False
            self._compare(self._pages)
        return not self._has_changed

    def _compare(self, numbers: Iterable[int]) -> None:
        for number, page in self._collect(numbers)[1].items():
            self._has_changed |= self._pages.setdefault(number, page) != page

    def _collect(self, numbers: Iterable[int]) -> tuple[int, Pages]:
        """The file's length and these pages, as of one commit."""
        pages = {number: self._page(number) for number in numbers}
        while time.monotonic() < self._deadline:
            journal, status = self._read_journal(self._place), os.fstat(self.fileno())
            is_own = self._is_at_its_place(status)
            before, pages = pages, {number: self._page(number) for number in pages}
            if pages == before:
                length, self._journal = journal if journal and is_own else (status.st_size, {})
                return length, {n: self._journal.get(n, page) for n, page in pages.items()}
        raise InputError(f"{self.path} changes too fast to be read: its job must save less often")

    def _is_at_its_place(self, status: os.stat_result) -> bool:
        """If not, the journal is another file's. Opening also makes NFS drop stale pages."""
        try:
            with open(self._place, "rb", buffering=0) as file:
                return os.path.samestat(status, os.fstat(file.fileno()))
        except FileNotFoundError:
            return False
