"""Differentiating and examining a user's pointwise function, without a grid, PETSc or MPI.

A `function` here takes a list of arrays of one shape, returns a list of arrays or numbers, and
raises `ProblemError` if it fails. `groups` has one label for each of the leading arrays, which
are the variables; those with one label share a unit. Any further arrays are held fixed.
"""
