"""Loads h5py, also into a process that has another HDF5, as a C program or DOLFINx has.

A wheel of h5py brings its own, and fails if its calls go to the other one.
"""

import ctypes
import importlib
import os
import sys

_flags = sys.getdlopenflags()
if hasattr(ctypes.CDLL(None), "H5open"):
    sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    importlib.import_module("h5py")
finally:
    sys.setdlopenflags(_flags)
