"""Ranks, PETSc and its versions, timing, memory and the compiled kernels: the lowest layer."""
