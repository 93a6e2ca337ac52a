"""The reduced models: `fixed/` is the paper's algorithm, and `adaptive/` meets a tolerance.

The modules here are what both use: the basis, its incremental SVD, the scaling and the samples.
"""
