"""A file that holds its last committed content whenever its writer is killed or the disk fills.

HDF5 changes its metadata in place, so a kill can leave a file unreadable. Here, writes past the
committed end go straight to disk, where nothing refers to them yet. Writes before it wait in
memory. A commit saves them in a journal beside the file, applies them, and removes the journal.
Whoever finds a journal applies it again.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import io
import os
import struct
import zlib
from typing import Any

PAGE = 4096
_HEAD = struct.Struct("<8sQ")  # the format's mark, and the length of the file
_MARK = b"SPINJRN1"


def journal_path(path: str) -> str:
    return path + ".journal"


def sync_folder(path: str) -> None:
    """Make a rename or a removal durable, on the file systems that need and allow it."""
    with contextlib.suppress(OSError):
        folder = os.open(os.path.dirname(os.path.abspath(path)), os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _lock(descriptor: int) -> None:
    """Keep a second writer out, on the file systems that have locks."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise PermissionError(errno.EACCES, "another run is writing it") from None
    except OSError:
        pass


class JournalledFile(io.RawIOBase):
    """A file object for h5py, which cannot recover from an exception in one.

    So a write never raises: what the disk refuses is kept in memory, and `check` raises later.
    """

    def __init__(self, path: str, mode: str) -> None:
        self.path, self._descriptor = path, -1
        flags = {"r": os.O_RDONLY, "r+": os.O_RDWR, "w": os.O_RDWR | os.O_CREAT | os.O_TRUNC}
        if mode == "w":
            with contextlib.suppress(FileNotFoundError):
                os.remove(journal_path(path))
        self._descriptor = os.open(path, flags[mode], 0o666)
        if mode != "r":
            _lock(self._descriptor)
        self._length = self._committed = os.fstat(self._descriptor).st_size
        self._position = 0
        self._pages: dict[int, bytearray] = {}
        self._error: OSError | None = None
        if self._read_journal() and mode == "r+":
            self._apply()

    def fileno(self) -> int:
        return self._descriptor

    def close(self) -> None:
        """Drop whatever is not committed."""
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1
        super().close()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._length)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._length = self._position if size is None else size
        return self._length

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        done = 0
        while done < len(view) and (
            count := os.preadv(self._descriptor, [view[done:]], start + done)
        ):
            done += count
        view[done:] = bytes(len(view) - done)
        for number, inside, outside in self._spans(start, len(view) if self._pages else 0):
            if number in self._pages:
                view[outside] = self._pages[number][inside]
        self._position += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self._position
        held = len(view) if self._error else min(len(view), max(0, self._boundary() - start))
        try:
            self._write_through(view[held:], start + held)
        except OSError as error:
            self._error, held = error, len(view)
        for number, inside, outside in self._spans(start, held):
            if number not in self._pages:
                page = os.pread(self._descriptor, PAGE, number * PAGE)
                self._pages[number] = bytearray(page.ljust(PAGE, b"\0"))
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
                number.to_bytes(8, "little") + page for number, page in self._pages.items()
            )
            with open(journal_path(self.path), "wb") as journal:
                journal.write(body + zlib.crc32(body).to_bytes(4, "little"))
                journal.flush()
                os.fsync(journal.fileno())
            sync_folder(self.path)
        self._apply()

    def _boundary(self) -> int:
        return -(-self._committed // PAGE) * PAGE

    def _spans(self, start: int, count: int) -> list[tuple[int, slice, slice]]:
        """Per page that a range touches: its number, the part of it, and the part of the range."""
        spans = []
        for number in range(start // PAGE, -(-(start + count) // PAGE)) if count else ():
            low, high = max(start, number * PAGE), min(start + count, (number + 1) * PAGE)
            inside = slice(low - number * PAGE, high - number * PAGE)
            spans.append((number, inside, slice(low - start, high - start)))
        return spans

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
        with contextlib.suppress(FileNotFoundError):
            os.remove(journal_path(self.path))

    def _read_journal(self) -> bool:
        """Take up a whole journal. A torn one was never applied, and counts for nothing."""
        try:
            with open(journal_path(self.path), "rb") as journal:
                data = journal.read()
        except FileNotFoundError:
            return False
        body, checksum = data[:-4], int.from_bytes(data[-4:], "little")
        if not body.startswith(_MARK) or zlib.crc32(body) != checksum:
            return False
        self._length = _HEAD.unpack_from(body)[1]
        for at in range(_HEAD.size, len(body), 8 + PAGE):
            number = int.from_bytes(body[at : at + 8], "little")
            self._pages[number] = bytearray(body[at + 8 : at + 8 + PAGE])
        return True
