"""The kernels of kernels.c, which the install compiles if it can. Else `library` is None."""

import ctypes
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any


def _load() -> Any:
    for suffix in EXTENSION_SUFFIXES:
        try:
            found = ctypes.CDLL(str(Path(__file__).with_name(f"_kernels{suffix}")))
        except OSError:
            continue
        pointer, size = ctypes.c_void_p, ctypes.c_long
        found.multiply.argtypes = [pointer, size, size, size, pointer, pointer, size]
        found.deflate.argtypes = [pointer, size, size, size, size, pointer, pointer, pointer]
        found.tridiagonal.argtypes = [*[pointer] * 6, size]
        found.add_product.argtypes = [size, *[pointer] * 11]
        return found
    return None


library = _load()
