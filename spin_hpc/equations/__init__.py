"""Users' pointwise functions: traced, differentiated and compiled, or else called in NumPy.

The compiler's stages are `tracing` (a function becomes a `graph`), `slopes`, `source` (C) and
`compiler`. `compiled` runs them for one function. What cannot be traced is differentiated by `dual`
or `differences`, once `probes` has found it pointwise. Nothing here needs MPI or PETSc.
"""
