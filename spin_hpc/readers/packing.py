"""Compressed files and archives, told from their content. Nothing is unpacked onto the disk."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from spin_hpc.errors import InputError
from spin_hpc.runtime.machine import free_memory

OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
FOREIGN = {
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"\x1f\x9d": "compress",
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!": "RAR",
}
ZIP, PIECE = b"PK\x03\x04", 2**24
BROKEN = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def is_compressed(head: bytes) -> bool:
    return head.startswith((*OPENERS, *FOREIGN))


def is_archive(head: bytes) -> bool:
    return head.startswith(ZIP) or head[257:262] == b"ustar"


def decompressed(data: bytes, most: float = float("inf")) -> bytes:
    """Plain data stay as they are. The result is cut off soon after `most` bytes."""
    for mark, program in FOREIGN.items():
        if data.startswith(mark):
            raise InputError(f"it is packed by {program}: unpack it, or use gzip, bzip2, xz or zip")
    for mark, opener in OPENERS.items():
        if data.startswith(mark):
            with _refusing_damage(), opener(io.BytesIO(data)) as stream:
                return _drained(stream, most)
    return data


def members(data: bytes) -> dict[str, bytes]:
    """The files in a zip or tar archive by name, without the hidden ones that macOS adds."""

    def is_wanted(name: str) -> bool:
        return not name.rpartition("/")[2].startswith(".")

    with _refusing_damage():
        if data.startswith(ZIP):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                _check_directory(archive, data)
                files = [one for one in archive.infolist() if not one.is_dir()]
                return {
                    one.filename: _drained(archive.open(one))
                    for one in files
                    if is_wanted(one.filename)
                }
        with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as tape:
            found = {
                one.name.removeprefix("./"): _drained(tape.extractfile(one))
                for one in tape
                if one.isfile() and is_wanted(one.name)
            }
            # Python ends the list in silence at a missing or damaged header.
            if len(rest := data[tape.offset :]) < tarfile.BLOCKSIZE or rest.strip(b"\0"):
                raise EOFError("its list of files breaks off")
            return found


def _check_directory(archive: zipfile.ZipFile, data: bytes) -> None:
    """No checksum covers it, and a wrong length in one entry hides the later ones."""
    end, count = data.rfind(b"PK\x05\x06"), len(archive.infolist())
    if int.from_bytes(data[end + 10 : end + 12], "little") != min(count, 0xFFFF):
        raise EOFError("its list of files breaks off")
    for one in archive.infolist():
        archive.open(one).close()  # it compares the two copies of the name


def _drained(stream: Any, most: float = float("inf")) -> bytes:
    pieces = list[bytes]()
    while len(pieces) * PIECE <= most and (piece := stream.read(PIECE)):
        pieces.append(piece)
        if len(pieces) > 1 and 3 * len(pieces) * PIECE > free_memory():
            raise InputError("unpacked, it is too large for this node's memory")
    return b"".join(pieces)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    try:
        yield
    except (*BROKEN, tarfile.TarError) as error:
        raise InputError(f"it is truncated or damaged ({error})") from None
