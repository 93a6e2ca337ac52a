"""A file that holds its last committed content whenever its writer is killed or the disk fills.

HDF5 changes its metadata in place, so a kill can leave a file unreadable. Here, writes past the
committed end go straight to disk, where nothing refers to them yet. Writes before it wait in
memory. A commit saves them in a journal beside the file, applies them, and removes the journal.
A writer that finds a journal applies it again; a reader lays it over the file. A journal also has
the pages as they were before, so it is ignored beside any file but its own.
"""

import contextlib
import errno
import io
import os
import struct
import zlib
from typing import Any

import numpy as np

from spin_hpc.errors import closing_on_failure

PAGE = 4096
_HEAD = struct.Struct("<8sQ")  # the format's mark, and the length of the file
_MARK = b"SPINJRN2"
_COPIES = {b"SPINJRN1": 1, _MARK: 2}  # of each page: the new one, and then the old

Pages = dict[int, bytearray]


def journal_path(path: str) -> str:
    """Beside the file itself, where a reader finds it through any link."""
    beside = path + ".journal"
    return beside if os.path.exists(beside) else os.path.realpath(path) + ".journal"


def remove_journal(path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.remove(journal_path(path))


def sync_folder(path: str) -> None:
    """Make a rename or a removal durable, on the file systems that need and allow it."""
    with contextlib.suppress(OSError):
        folder = os.open(os.path.dirname(os.path.abspath(path)), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _lock(descriptor: int) -> None:
    """Keep a second writer out, on the systems that have locks."""
    with contextlib.suppress(ImportError):
        import fcntl

        def is_refused(kind: int) -> bool:
            try:
                fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
            except OSError as error:
                return isinstance(error, BlockingIOError)
            return False

        if is_refused(fcntl.LOCK_EX):
            cause = (
                "another run, or another program, has it open for writing"
                if is_refused(fcntl.LOCK_SH)
                else "a viewer, such as h5py, has it open for reading: close it there"
            )
            raise PermissionError(errno.EACCES, cause)


class PagedFile(io.RawIOBase):
    """A file object whose content is that on the disk, under some pages in memory."""

    def __init__(self, path: str, flags: int) -> None:
        self.path, self._descriptor = path, -1
        self._descriptor = os.open(path, flags | getattr(os, "O_BINARY", 0), 0o666)
        self._length = self._position = 0
        self._pages: Pages = {}

    def fileno(self) -> int:
        return self._descriptor

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1
        super().close()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._length)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        self._read_through(view, start)
        for number, inside, outside in self._spans(start, len(view) if self._pages else 0):
            if number in self._pages:
                view[outside] = self._pages[number][inside]
        self._position += len(view)
        return len(view)

    def _read_journal(self, path: str) -> tuple[int, Pages] | None:
        """The file's length and pages. A torn journal was never applied, and counts for nothing."""
        try:
            with open(journal_path(path), "rb") as journal:
                data = journal.read()
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ESTALE):  # on NFS: removed while it was read
                return None
            raise
        body, checksum = data[:-4], int.from_bytes(data[-4:], "little")
        if not (copies := _COPIES.get(body[:8])) or zlib.crc32(body) != checksum:
            return None
        length, pages = _HEAD.unpack_from(body)[1], {}
        for at in range(_HEAD.size, len(body), 8 + copies * PAGE):
            number = int.from_bytes(body[at : at + 8], "little")
            versions = np.frombuffer(body, np.uint8, copies * PAGE, at + 8).reshape(copies, PAGE)
            is_known = (versions == np.frombuffer(self._page(number), np.uint8)).any(axis=0)
            if copies > 1 and not is_known[: max(0, length - number * PAGE)].all():
                return None  # wherever its own commit was cut off, each byte is the new or the old
            pages[number] = bytearray(versions[0].tobytes())
        return length, pages

    def _page(self, number: int) -> bytearray:
        page = bytearray(PAGE)
        self._read_through(memoryview(page), number * PAGE)
        return page

    def _read_through(self, view: memoryview, start: int) -> None:
        """Past the end there are zeros."""
        done, count = 0, 1
        while done < len(view) and count:
            if hasattr(os, "preadv"):  # forked processes share the descriptor's own position
                count = os.preadv(self._descriptor, [view[done:]], start + done)
            else:
                os.lseek(self._descriptor, start + done, os.SEEK_SET)
                count = io.FileIO(self._descriptor, closefd=False).readinto(view[done:])
            done += count
        view[done:] = bytes(len(view) - done)

    def _spans(self, start: int, count: int) -> list[tuple[int, slice, slice]]:
        """Per page that a range touches: its number, the part of it, and the part of the range."""
        spans = []
        for number in range(start // PAGE, -(-(start + count) // PAGE)) if count else ():
            low, high = max(start, number * PAGE), min(start + count, (number + 1) * PAGE)
            inside = slice(low - number * PAGE, high - number * PAGE)
            spans.append((number, inside, slice(low - start, high - start)))
        return spans


class JournalledFile(PagedFile):
    """The writer's file object for h5py, which cannot recover from an exception in one.

    So a write never raises: what the disk refuses is kept in memory, and `check` raises later.
    Closing drops whatever is not committed.
    """

    def __init__(self, path: str, mode: str) -> None:
        super().__init__(path, os.O_RDWR | (os.O_CREAT if mode == "w" else 0))
        self._error: OSError | None = None
        with closing_on_failure(self):
            _lock(self._descriptor)
            if mode == "w":  # only now: it could have been another run's
                os.ftruncate(self._descriptor, 0)
                remove_journal(path)
            self._length = self._committed = os.fstat(self._descriptor).st_size
            if journal := self._read_journal(path):
                self._length, self._pages = journal
                self._apply()

    def truncate(self, size: int | None = None) -> int:
        self._length = self._position if size is None else size
        return self._length

    def write(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        held = len(view) if self._error else min(len(view), max(0, self._boundary() - start))
        try:
            self._write_through(view[held:], start + held)
        except OSError as error:
            self._error, held = error, len(view)
        for number, inside, outside in self._spans(start, held):
            if number not in self._pages:
                self._pages[number] = self._page(number)
            self._pages[number][inside] = view[outside]
        self._position += len(view)
        self._length = max(self._length, self._position)
        return len(view)

    @property
    def has_failed(self) -> bool:
        return self._error is not None

    def check(self) -> None:
        if self._error:
            raise self._error

    def commit(self) -> None:
        self.check()
        if self._length > os.fstat(self._descriptor).st_size:
            os.ftruncate(self._descriptor, self._length)
        os.fsync(self._descriptor)
        if self._pages:
            body = _HEAD.pack(_MARK, self._length) + b"".join(
                number.to_bytes(8, "little") + page + self._page(number)
                for number, page in self._pages.items()
            )
            with open(journal_path(self.path), "wb") as journal:
                journal.write(body + zlib.crc32(body).to_bytes(4, "little"))
                journal.flush()
                os.fsync(journal.fileno())
            sync_folder(self.path)
        self._apply()

    def _boundary(self) -> int:
        return -(-self._committed // PAGE) * PAGE

    def _write_through(self, view: Any, start: int) -> None:
        done = 0
        while done < len(view):
            done += os.pwrite(self._descriptor, view[done:], start + done)

    def _apply(self) -> None:
        for number, page in self._pages.items():
            self._write_through(page[: max(0, self._length - number * PAGE)], number * PAGE)
        os.ftruncate(self._descriptor, self._length)
        os.fsync(self._descriptor)
        self._pages, self._committed = {}, self._length
        remove_journal(self.path)
