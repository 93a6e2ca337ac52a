"""What results, checkpoints and studies share: an HDF5 file with a kind and a format version."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np

from spin_hpc.errors import InputError, OutputError, closing_on_failure
from spin_hpc.formats.journal import JournalledFile
from spin_hpc.formats.snapshot import DAMAGE, Snapshot

FORMAT_VERSIONS = {"result": 3, "checkpoint": 3, "study": 1}
SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Store:
    """`file` is the open h5py file. Nothing written counts until `commit`.

    Opened to read, it stays at one commit, whatever a writer does afterwards.
    """

    def __init__(self, path: Any, kind: str, mode: str = "r") -> None:
        self.path, self.kind = os.fspath(path), kind
        with self.writing() if mode == "w" else self.reading():
            if mode != "w" and os.path.exists(self.path) and not os.path.isfile(self.path):
                raise InputError(f"{self.path} is not a file")
            self.raw: Any = Snapshot(self.path) if mode == "r" else JournalledFile(self.path, mode)
        with closing_on_failure(self):
            if mode == "w":
                self.file = h5py.File(self.raw, "w")
                self.file.attrs.update(
                    format=f"spin_hpc {kind}", format_version=FORMAT_VERSIONS[kind]
                )
            else:
                self._open(mode)

    def close(self) -> None:
        if hasattr(self, "file"):
            with contextlib.suppress(*DAMAGE):
                self.file.close()
        self.raw.close()

    def commit(self) -> None:
        with self.writing():
            self.file.flush()
            self.raw.commit()

    def check(self) -> None:
        """Raise if the disk has refused a write."""
        with self.writing():
            self.raw.check()

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(f"cannot write {self.path}: {error.strerror or error}") from None

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (FileNotFoundError, PermissionError) as error:
            raise InputError(f"cannot open {self.path}: {error.strerror}") from None
        except DAMAGE as error:
            cause = str(error).splitlines()[0] if str(error) else type(error).__name__
            raise InputError(f"{self.path} is truncated or damaged ({cause})") from None

    def _open(self, mode: str) -> None:
        with self.reading():
            if self.raw.read(8) != SIGNATURE:
                raise InputError(f"{self.path} is not a spin_hpc {self.kind}: it is not HDF5")
            if mode == "r":  # a checkpoint never changes
                self.file = self.raw.open([self._check, *[_touch] * (self.kind == "result")])
            else:
                self.file = h5py.File(self.raw, mode)
                self._check(self.file)

    def _check(self, file: Any) -> None:
        if (found := _kind(file)) != self.kind:
            actual = f"a {found}, " if found else ""
            raise InputError(f"{self.path} is {actual}not a spin_hpc {self.kind}")
        if int(version := file.attrs.get("format_version")) > (
            newest := FORMAT_VERSIONS[self.kind]
        ):
            raise InputError(
                f"{self.path} has format version {version}, newer than the {newest} "
                "that this spin_hpc reads: upgrade spin_hpc"
            )
        dict(file.attrs)  # each commit moves the summary


def _touch(node: Any) -> None:
    """Read all metadata below a node."""
    dict(node.attrs)
    if isinstance(node, h5py.Dataset):
        node.id.get_storage_size()  # it walks the index of the chunks
    else:
        for name in node:
            _touch(node[name])


def _kind(file: Any) -> str:
    mark = str(file.attrs.get("format"))
    return next((kind for kind in FORMAT_VERSIONS if mark == f"spin_hpc {kind}"), "")


def kind_of(path: str) -> str:
    """Which of our kinds a file claims to be; empty for any other, or if it does not open."""
    with contextlib.suppress(*DAMAGE):
        if os.path.isfile(path):
            with Snapshot(path) as raw, raw.open([_kind]) as file:
                return _kind(file)
    return ""


def is_hdf5(path: str) -> bool:
    """By the signature, which may follow a user block. HDF5's own test can fail on a lock."""
    with open(path, "rb") as file:
        for place in (0, *(2**n for n in range(9, os.path.getsize(path).bit_length()))):
            file.seek(place)
            if file.read(8) == SIGNATURE:
                return True
    return False


def write_tree(group: Any, tree: Mapping[str, Any]) -> None:
    """Dicts become groups, arrays datasets, and the rest attributes that hold JSON."""
    for name, value in tree.items():
        if isinstance(value, Mapping):
            write_tree(group.create_group(name), value)
        elif isinstance(value, np.ndarray):
            group[name] = value
        else:
            group.attrs[name] = json.dumps(value.item() if isinstance(value, np.generic) else value)


def read_tree(group: Any) -> dict[str, Any]:
    tree = {name: json.loads(value) for name, value in group.attrs.items()}
    for name, node in group.items():
        tree[name] = read_tree(node) if isinstance(node, h5py.Group) else node[()]
    return tree
